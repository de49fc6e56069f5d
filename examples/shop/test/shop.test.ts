import assert from "node:assert/strict";
import { after, test } from "node:test";
import { startService } from "kcs-client/testing";
import { mandateIntent } from "../../story/src/intents.js";
import { startShop } from "../../story/src/services.js";
import { type Checkout, openCheckout, pay } from "../../story/src/shopping.js";

const kcs = await startService();
const shop = await startShop(kcs);
after(() => Promise.all([shop.stop(), kcs.stop()]));

const wallet = (await kcs.connect()).wallet();
const { thumbprint } = (await wallet.createAgentKey()).unwrap();
const intent = mandateIntent({ id: "agent:shopper", cnf: { jkt: thumbprint } });
const mandate = (await kcs.approve(await wallet.issueMandate({ intent }))).value.token;

test("a capability pays once, whether its proof is replayed, new or in a race", async () => {
  const checkout = await openCheckout(shop.url, "novel");
  const payment = await present(await mint(checkout), checkout.url);
  const race = await Promise.all([pay(payment), pay(payment)]);
  assert.deepEqual(race.map((it) => it.status ?? it.error?.rule).sort(), ["jti", "paid"]);
  assert.equal((await pay(await present(payment.capability, checkout.url))).error?.rule, "jti");
  assert.equal((await pay(await present(await mint(checkout), checkout.url))).error?.code, "PAID");
});

test("it pays only for its own checkout, with its agent's proof for that request", async () => {
  const [cheap, dear] = [
    await openCheckout(shop.url, "novel"),
    await openCheckout(shop.url, "atlas"),
  ];
  const good = await present(await mint(cheap), cheap.url);
  const forDear = await present(good.capability, dear.url);
  const forMandate = await present(mandate, cheap.url);
  const unsigned = good.capability.replace(/[^.]+$/, good.proof.split(".")[2] ?? "");
  for (const [payment, rule] of [
    [forDear, "action_hash"],
    [{ ...good, proof: forDear.proof }, "htu"],
    [{ ...good, proof: forMandate.proof }, "ath"],
    [{ ...good, capability: unsigned }, "signature"],
    [forMandate, "typ"],
  ] as const) {
    assert.equal((await pay(payment)).error?.rule, rule);
  }
  assert.equal((await pay({ ...good, proof: "" })).error?.code, "UNAUTHENTICATED");
  assert.equal((await pay(good)).status, "paid");
});

test("a bad cart is refused by its cause", async () => {
  await assert.rejects(openCheckout(shop.url, "yacht"), /expected one of "atlas"/);
  await assert.rejects(openCheckout(shop.url, "a".repeat(2000)), /over 1024 bytes/);
});

test("nothing is sold while the issuer cannot be asked", async () => {
  const checkout = await openCheckout(shop.url, "novel");
  const payment = await present(await mint(checkout), checkout.url);
  await kcs.stop();
  assert.equal((await pay(payment)).error?.code, "UNAVAILABLE");
});

async function mint({ action, aud }: Checkout) {
  return (await wallet.mintCapability({ mandate, action, audience: aud })).unwrap().token;
}

async function present(capability: string, url: string) {
  const proof = await wallet.signDpopProof({ token: capability, method: "POST", url });
  return { url, capability, proof: proof.unwrap().token };
}

import { z } from "zod";
import type { Agent } from "../agent.js";
import { badRequest, upstream } from "../errors.js";
import { checkEarly, type Intent, withParameters } from "../intent.js";
import { canonical, sha256 } from "../json.js";
import { type Grant, Offer } from "../oid4vc/issuer.js";
import { urlOrObject } from "../oid4vc/parameters.js";
import { SdJwt } from "../oid4vc/sd-jwt.js";
import type { Progress } from "../requests.js";
import { type Artifact, type Result, result } from "../results.js";
import type { StoredCredential } from "../vault.js";

const parameters = z.strictObject({ offer: urlOrObject, tx_code: z.string().optional() });

/** Redeems a pre-authorised offer into the vault. The agent gets references, and no claims. */
export async function receiveCredentials(
  agent: Agent,
  progress: Progress,
  intent: Intent,
): Promise<Result> {
  const asked = checkEarly(intent, parameters);
  const offer = await progress.once("offer", async () => {
    const resolved = await Offer.resolve(asked.offer, agent.issuers);
    if (resolved.needsTxCode !== (asked.tx_code !== undefined)) {
      throw badRequest("tx_code", `this offer takes ${resolved.needsTxCode ? "a" : "no"} tx_code`);
    }
    return resolved;
  });
  // The code works once, so it is spent only when the vault is open, sound and has room.
  const grant = await progress.once("grant", async () => {
    await agent.vault.expectRoom(progress, offer.configurationIds.length);
    return offer.redeem(asked.tx_code);
  });

  const artifacts: Artifact[] = [];
  const receipts: string[] = [];
  for (const id of offer.configurationIds) {
    const { credential, receipt } = await progress.once(`credential ${id}`, () =>
      obtain({ agent, progress, intent, offer, grant }, id),
    );
    await progress.once(`check ${id}`, () => offer.check(id, credential));
    await agent.vault.add(progress, credential);
    artifacts.push(describe(credential));
    receipts.push(receipt);
  }
  return result("pwma.credential", artifacts, receipts);
}

/** All that an agent may know of a credential. */
export function describe(credential: StoredCredential): Artifact {
  const { iss, vct, exp } = SdJwt.parse(credential.sdJwt).payload;
  const claims = { iss, vct, exp, holder_key: credential.holderKey };
  return { type: "pwma.credential", ref: referenceTo(credential), claims };
}

export function referenceTo(credential: StoredCredential): string {
  return `vault:${sha256(credential.sdJwt)}`;
}

async function obtain(
  issuance: { agent: Agent; progress: Progress; intent: Intent; offer: Offer; grant: Grant },
  id: string,
): Promise<{ credential: StoredCredential; receipt: string }> {
  const { agent, progress, intent, offer, grant } = issuance;
  let holderKey: string | undefined;
  // A nonce can go stale while the owner approves the proof, so there is a second try.
  for (let tries = 0; tries < 2; tries += 1) {
    const proof = await progress.once(`proof ${id}`, async () => {
      const signed = await progress.approved(`proof ${id}`, async () => {
        const given = {
          credential_issuer: offer.issuer,
          c_nonce: await offer.nonce(),
          holder_key: holderKey,
        };
        return agent.wallet.signKeyProof({ intent: canonical(withParameters(intent, given)) });
      });
      return signed.value;
    });
    holderKey = proof.thumbprint;
    const sdJwt = await offer.request(id, grant, proof.token);
    if (sdJwt) return { credential: { sdJwt, holderKey }, receipt: proof.pwmaReceipt };
    progress.forget(`proof ${id}`);
  }
  throw upstream("invalid_nonce", "the issuer refuses its own nonces; repeat the request later");
}

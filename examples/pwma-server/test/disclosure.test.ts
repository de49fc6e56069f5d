import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { test } from "node:test";
import { answer, querySchema } from "../src/oid4vc/dcql.js";
import { SdJwt } from "../src/oid4vc/sd-jwt.js";
import { IDENTITY, issueIdentity, newKey, PERSON, publicJwk, sdJwtVc } from "./support/crypto.js";

const key = newKey();
const own = { iss: "https://issuer.example", vct: IDENTITY, cnf: { jwk: publicJwk(newKey()) } };
const held = [SdJwt.parse(await issueIdentity(key, own))];
const wanted = (id: string, more = {}) => ({
  id,
  format: "dc+sd-jwt",
  meta: { vct_values: [IDENTITY] },
  ...more,
});

/** What an independent verifier sees of the person. */
async function seen(query: object) {
  const sdJwt = answer(querySchema.parse({ credentials: [wanted("a", query)] }), held).get("a");
  const { payload } = await sdJwtVc(key).verify(sdJwt ?? "");
  return Object.fromEntries(Object.entries(payload).filter(([name]) => name in PERSON));
}

test("each path discloses its claim, what is inside it, and no neighbour", async () => {
  const cases: [object, object][] = [
    [{ path: ["birthdate"] }, { birthdate: PERSON.birthdate }],
    [{ path: ["address"] }, { address: PERSON.address }],
    [{ path: ["address", "locality"] }, { address: { locality: "Visby" } }],
    [{ path: ["nationalities", null] }, { nationalities: ["SE", "FI"] }],
    [{ path: ["nationalities", 0] }, { nationalities: ["SE"] }],
    [{ path: ["nationalities", null], values: ["FI", "NO"] }, { nationalities: ["FI"] }],
    [{ path: ["iss"] }, {}],
  ];
  for (const [claim, expected] of cases)
    assert.deepEqual(await seen({ claims: [claim] }), expected);
  assert.deepEqual(await seen({}), {});
});

test("of alternative claims, only the first set that fits is disclosed", async () => {
  const claims = ["age_over_21", "age_over_18", "birthdate", "given_name"].map((id) => ({
    id,
    path: [id],
  }));
  const claim_sets = [["given_name", "age_over_21"], ["age_over_18"], ["birthdate"]];
  assert.deepEqual(await seen({ claims, claim_sets }), { age_over_18: true });
});

test("optional credentials and later alternatives are left out", () => {
  const unheld = wanted("unheld", { meta: { vct_values: ["urn:example:other"] } });
  const credentials = [unheld, wanted("first"), wanted("second"), wanted("optional")];
  const optional = { options: [["optional"]], required: false };
  const ask = (...credential_sets: object[]) =>
    answer(querySchema.parse({ credentials, credential_sets }), held);
  const alternatives = { options: [["second", "unheld"], ["first"], ["second"]] };
  assert.deepEqual([...ask(alternatives, optional).keys()], ["first"]);
  assert.throws(() => ask(optional), /holds nothing/);
  assert.throws(() => ask(alternatives, { options: [["unheld"]] }), /holds nothing/);
});

test("a query that does not fit discloses nothing", async () => {
  for (const query of [
    { claims: [{ path: ["given_name"] }, { path: ["shoe_size"] }] },
    { claims: [{ path: ["age_over_18"], values: ["true"] }] },
    { claims: [{ path: ["nationalities", 2] }] },
    { claims: [{ path: ["address", null] }] },
    { claims: [{ path: ["given_name", "length"] }] },
    { claims: [{ path: ["constructor"] }] },
    { format: "mso_mdoc" },
    { meta: {} },
  ]) {
    await assert.rejects(seen(query), /holds nothing/, JSON.stringify(query));
  }
});

test("a malformed SD-JWT is refused by its fault", () => {
  const encode = (value: unknown) => Buffer.from(JSON.stringify(value)).toString("base64url");
  const digest = (text: string) => createHash("sha256").update(text).digest("base64url");
  const made = (claims: object, ...disclosures: string[]) =>
    [`e30.${encode({ ...own, ...claims })}.c2ln`, ...disclosures, ""].join("~");
  const [name, iss, element] = [
    ["s", "name", 1],
    ["s", "iss", 1],
    ["s", 1],
  ].map(encode) as [string, string, string];
  const cases: [string, RegExp][] = [
    ["text~", /does not start with a JWT/],
    [`${made({})}key.binding.jwt`, /does not end with ~/],
    [made({}, name), /did not sign/],
    [made({ _sd: [digest(name)] }, name, name), /repeats a disclosure/],
    [made({ _sd: [digest(name), digest(name)] }, name), /digest that is repeated/],
    [made({ _sd: [digest(iss)] }, iss), /name that is taken/],
    [made({ _sd: [digest(element)] }, element), /malformed disclosure/],
    [made({ list: [{ "...": digest(name) }] }, name), /malformed disclosure/],
    [made({ _sd: "text" }), /not a list/],
    [made({ _sd_alg: "md5" }), /_sd_alg/],
    [made({ deep: JSON.parse(`${"[".repeat(40)}${"]".repeat(40)}`) }), /nests deeper/],
    [made({ portrait: "x".repeat(256 * 1024) }), /is over/],
  ];
  for (const [text, fault] of cases) assert.throws(() => SdJwt.parse(text), fault);
});

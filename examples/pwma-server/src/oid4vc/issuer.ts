// The wallet's side of the pre-authorised flow of OpenID4VCI 1.0.

import { calculateJwkThumbprint, compactVerify, createLocalJWKSet } from "jose";
import { z } from "zod";
import { badRequest, read, upstream } from "../errors.js";
import { bounded, parseJson } from "../json.js";
import { type AllowedOrigins, expectSuccess, oauthError } from "../outbound.js";
import type { StoredCredential } from "../vault.js";
import { parametersOf, type UrlOrObject } from "./parameters.js";
import { invalid, SdJwt } from "./sd-jwt.js";

const PRE_AUTHORISED = "urn:ietf:params:oauth:grant-type:pre-authorized_code";
const NOT_PRE_AUTHORISED = "only offers with a pre-authorised code are supported";

const offerSchema = z.object({
  credential_issuer: z.string(),
  credential_configuration_ids: z.array(z.string().max(256)).min(1).max(8),
  grants: z.object(
    {
      [PRE_AUTHORISED]: z.object(
        {
          "pre-authorized_code": z.string(),
          tx_code: z.object({}).optional(),
          authorization_server: z.string().optional(),
        },
        NOT_PRE_AUTHORISED,
      ),
    },
    NOT_PRE_AUTHORISED,
  ),
});

const issuerMetadata = z.object({
  credential_endpoint: z.string(),
  nonce_endpoint: z.string().optional(),
  authorization_servers: z.array(z.string()).min(1).optional(),
  credential_configurations_supported: z.record(z.string(), z.unknown()),
});

/** What KCS can prove a key for, and present. */
const usableConfiguration = z.object({
  format: z.literal("dc+sd-jwt"),
  vct: z.string(),
  proof_types_supported: z.object({
    jwt: z.object({
      proof_signing_alg_values_supported: z.array(z.unknown()).refine((it) => it.includes("ES256")),
      key_attestations_required: z.never().optional(),
    }),
  }),
});

const grantSchema = z.object({
  access_token: z.string().regex(/^[!-~]+$/),
  token_type: z.string().regex(/^bearer$/i, "only Bearer is supported"),
  authorization_details: z
    .array(
      z.object({
        credential_configuration_id: z.string().optional(),
        credential_identifiers: z.array(z.string()).optional(),
      }),
    )
    .optional(),
});
export type Grant = z.infer<typeof grantSchema>;

const credentialResponse = z.object({
  credentials: z.tuple([z.object({ credential: z.string() })], "expected one, and no deferral"),
});

const keySet = z.object({ keys: z.array(z.looseObject({ kty: z.string() })) });
const keyMetadata = z.union([z.object({ jwks: keySet }), z.object({ jwks_uri: z.string() })]);

interface Terms {
  issuer: string;
  code: string;
  needsTxCode: boolean;
  tokenEndpoint: string;
  nonceEndpoint: string | undefined;
  credentialEndpoint: string;
  /** The `vct` of each configuration on offer. */
  types: Map<string, string>;
}

/** A credential offer that this wallet can take, from an issuer whose endpoints are all allowed. */
export class Offer {
  readonly #terms: Terms;
  readonly #origins: AllowedOrigins;

  private constructor(terms: Terms, origins: AllowedOrigins) {
    this.#terms = terms;
    this.#origins = origins;
  }

  static async resolve(given: UrlOrObject, origins: AllowedOrigins): Promise<Offer> {
    const offer = read(offerSchema, await offerIn(given, origins), "offer", badRequest);
    const { credential_issuer: issuer, grants } = bounded(offer, "offer");
    const grant = grants[PRE_AUTHORISED];
    const metadata = await wellKnown(origins, issuer, "openid-credential-issuer", issuerMetadata);

    const servers = metadata.authorization_servers ?? [issuer];
    const server = servers.find((it) => it === (grant.authorization_server ?? it));
    if (!server) throw badRequest("offer", "the issuer does not use that authorization_server");
    const { token_endpoint } = await wellKnown(
      origins,
      server,
      "oauth-authorization-server",
      z.object({ token_endpoint: z.string() }),
    );
    for (const url of [token_endpoint, metadata.nonce_endpoint, metadata.credential_endpoint]) {
      if (url !== undefined) origins.check(url);
    }

    const types = offer.credential_configuration_ids.map((id): [string, string] => {
      const usable = usableConfiguration.safeParse(
        metadata.credential_configurations_supported[id],
      );
      if (usable.success) return [id, usable.data.vct];
      throw badRequest(
        "format",
        "only dc+sd-jwt credentials with plain ES256 proofs are supported",
      );
    });
    const terms = {
      issuer,
      code: grant["pre-authorized_code"],
      needsTxCode: grant.tx_code !== undefined,
      tokenEndpoint: token_endpoint,
      nonceEndpoint: metadata.nonce_endpoint,
      credentialEndpoint: metadata.credential_endpoint,
      types: new Map(types),
    };
    return new Offer(terms, origins);
  }

  get issuer(): string {
    return this.#terms.issuer;
  }

  get needsTxCode(): boolean {
    return this.#terms.needsTxCode;
  }

  get configurationIds(): string[] {
    return [...this.#terms.types.keys()];
  }

  async redeem(txCode: string | undefined): Promise<Grant> {
    const body = new URLSearchParams({
      grant_type: PRE_AUTHORISED,
      "pre-authorized_code": this.#terms.code,
      ...(txCode !== undefined && { tx_code: txCode }),
    });
    const reply = await this.#origins.fetch(this.#terms.tokenEndpoint, { method: "POST", body });
    return read(grantSchema, expectSuccess(reply, "the issuer").json, "token", upstream);
  }

  async nonce(): Promise<string | undefined> {
    if (this.#terms.nonceEndpoint === undefined) return undefined;
    const reply = await this.#origins.fetch(this.#terms.nonceEndpoint, { method: "POST" });
    const { json } = expectSuccess(reply, "the issuer");
    return read(z.object({ c_nonce: z.string() }), json, "nonce", upstream).c_nonce;
  }

  /** Gives nothing if the issuer wants a proof with a newer nonce. */
  async request(id: string, grant: Grant, proof: string): Promise<string | undefined> {
    const details = grant.authorization_details?.find(
      (it) => it.credential_configuration_id === id,
    );
    const identifier = details?.credential_identifiers?.[0];
    const reply = await this.#origins.fetch(this.#terms.credentialEndpoint, {
      method: "POST",
      headers: {
        authorization: `Bearer ${grant.access_token}`,
        "content-type": "application/json",
      },
      body: JSON.stringify({
        ...(identifier
          ? { credential_identifier: identifier }
          : { credential_configuration_id: id }),
        proofs: { jwt: [proof] },
      }),
    });
    if (oauthError(reply) === "invalid_nonce") return undefined;
    const { json } = expectSuccess(reply, "the issuer");
    return read(credentialResponse, json, "response", upstream).credentials[0].credential;
  }

  /** The credential must be what was offered, bound to our key, and signed by its `iss`. */
  async check(id: string, { sdJwt, holderKey }: StoredCredential): Promise<void> {
    const { jwt, payload } = SdJwt.parse(sdJwt);
    if (payload.vct !== this.#terms.types.get(id)) throw invalid("is not of the type on offer");
    const boundKey = await calculateJwkThumbprint(payload.cnf.jwk).catch(() => undefined);
    if (boundKey !== holderKey) throw invalid("is bound to another key");
    const keys = createLocalJWKSet(await this.#keysOf(payload.iss));
    const verified = await compactVerify(jwt, keys).catch(() => undefined);
    if (!verified) throw invalid("is not signed by a key that the issuer publishes");
    if (verified.protectedHeader.typ !== "dc+sd-jwt") throw invalid("is not typed dc+sd-jwt");
  }

  async #keysOf(iss: string): Promise<z.infer<typeof keySet>> {
    const metadata = await wellKnown(this.#origins, iss, "jwt-vc-issuer", keyMetadata);
    if ("jwks" in metadata) return metadata.jwks;
    const reply = await this.#origins.fetch(metadata.jwks_uri);
    return read(keySet, expectSuccess(reply, "the issuer").json, "jwks", upstream);
  }
}

async function offerIn(given: UrlOrObject, origins: AllowedOrigins): Promise<unknown> {
  const parameters = parametersOf(given, "offer");
  const { credential_offer: inline, credential_offer_uri: uri } = parameters;
  if (typeof uri === "string") return expectSuccess(await origins.fetch(uri), "the issuer").json;
  return typeof inline === "string" ? parseJson(inline) : (inline ?? parameters);
}

/** A party's metadata, which must name that party. The name goes before any path in its id. */
async function wellKnown<T>(
  origins: AllowedOrigins,
  party: string,
  name: string,
  schema: z.ZodType<T>,
): Promise<T> {
  const { origin, pathname } = origins.check(party);
  const url = `${origin}/.well-known/${name}${pathname.replace(/\/$/, "")}`;
  const reply = await origins.fetch(url, { headers: { accept: "application/json" } });
  const { json } = expectSuccess(reply, `the issuer's ${name}`);
  const member = name === "openid-credential-issuer" ? "credential_issuer" : "issuer";
  read(z.object({ [member]: z.literal(party) }), json, name, upstream);
  return read(schema, json, name, upstream);
}

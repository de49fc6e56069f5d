// `aaif.pwma.metadata`: the discovery document that the KCS host publishes.

import type { Client } from "kcs-client";
import { z } from "zod";
import { read, upstream } from "./errors.js";
import { expectSuccess, send } from "./outbound.js";

/** The host is not trusted, so its document must name the issuer that the enclave does. */
export async function metadata(
  client: Client,
  discoveryUrl: string | undefined,
): Promise<Record<string, unknown>> {
  const { issuer } = await client.getIssuerKeys();
  const url = discoveryUrl ?? `${issuer.replace(/\/$/, "")}/.well-known/pwma-configuration`;
  const { json } = expectSuccess(await send(new URL(url)), "discovery");
  return read(z.looseObject({ issuer: z.literal(issuer) }), json, "discovery", upstream);
}

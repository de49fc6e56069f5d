// PWMA's result envelope.

import { decodeJwt } from "jose";
import { z } from "zod";
import { sha256 } from "./json.js";

const MAX_INLINE_CHARACTERS = 16 * 1024;

export const artifactSchema = z.strictObject({
  type: z.string(),
  format: z.string().optional(),
  credential: z.string().optional(),
  ref: z.string().optional(),
  claims: z.record(z.string(), z.unknown()).optional(),
});
export type Artifact = z.infer<typeof artifactSchema>;

export const resultSchema = z.strictObject({
  status: z.literal("ok"),
  resultType: z.string(),
  artifacts: z.array(artifactSchema),
  receipts: z.array(artifactSchema),
  warnings: z.array(z.string()).optional(),
});
export type Result = z.infer<typeof resultSchema>;

export function result(resultType: string, artifacts: Artifact[], receipts: string[]): Result {
  const wrapped = receipts.map((receipt) => jwtArtifact("pwma.receipt", receipt));
  return { status: "ok", resultType, artifacts, receipts: wrapped };
}

export function jwtArtifact(type: string, token: string): Artifact {
  return { type, format: "jwt", credential: token, claims: decodeJwt(token) };
}

export function jsonArtifact(type: string, claims: Record<string, unknown>): Artifact {
  return { type, format: "json", credential: JSON.stringify(claims), claims };
}

/** Moves artifacts into `kept` and leaves references: large ones, unless `inline` says which. */
export function withReferences(
  whole: Result,
  inline: boolean | undefined,
  kept: Map<string, Artifact>,
): Result {
  const place = (artifact: Artifact): Artifact => {
    const { type, credential } = artifact;
    if (!credential || (inline ?? credential.length <= MAX_INLINE_CHARACTERS)) return artifact;
    // Each retry brings a new DPoP proof, and keeping them all would take memory without bound.
    if (type === "pwma.dpop") return artifact;
    const ref = `artifact:${sha256(credential)}`;
    kept.set(ref, artifact);
    return { type, ref };
  };
  return { ...whole, artifacts: whole.artifacts.map(place), receipts: whole.receipts.map(place) };
}

// `aaif.pwma.get`: what a result gave by reference.

import { z } from "zod";
import type { Agent } from "./agent.js";
import { badRequest, read } from "./errors.js";
import { describe, referenceTo } from "./profiles/issuance.js";
import { preferenceArguments } from "./request-tool.js";
import type { Artifact } from "./results.js";

export const getArguments = z.strictObject({
  ref: z.string().regex(/^(artifact|vault):[0-9a-f]{64}$/, "expected a ref from a result"),
  ...preferenceArguments,
});

export async function get(agent: Agent, given: Record<string, unknown>): Promise<Artifact> {
  const { ref, ...preferences } = read(getArguments, given, "arguments", badRequest);
  if (ref.startsWith("artifact:")) {
    const artifact = agent.requests.artifact(ref);
    if (artifact) return artifact;
    throw badRequest("ref", "this ref is unknown, or over 15 minutes old");
  }
  const held = await agent.requests.attempt({ content: ref, preferences }, (progress) =>
    agent.vault.read(progress),
  );
  const credential = held.find((it) => referenceTo(it) === ref);
  if (!credential) throw badRequest("ref", "the vault holds no such credential");
  return describe(credential);
}

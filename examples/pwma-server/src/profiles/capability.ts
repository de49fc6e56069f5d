import { Refused } from "kcs-client";
import { z } from "zod";
import { type Agent, expectOwnMandate } from "../agent.js";
import { badRequest } from "../errors.js";
import type { Intent } from "../intent.js";
import { canonical, sha256 } from "../json.js";
import type { Progress } from "../requests.js";
import { jwtArtifact, type Result, result } from "../results.js";

/** The HTTP request in which the agent will present a capability. */
export const dpopSchema = z.strictObject({
  method: z.string(),
  url: z.string(),
  nonce: z.string().optional(),
});

/** Mints once. Each attempt gets a new DPoP proof, so a retry can answer a nonce. */
export async function mintCapability(
  agent: Agent,
  progress: Progress,
  intent: Intent,
  { mandate, dpop }: { mandate?: string; dpop?: z.infer<typeof dpopSchema> },
): Promise<Result> {
  if (mandate === undefined) {
    throw badRequest("malformed", "mandate: give the mandate's JWT beside walletIntent");
  }
  expectOwnMandate(agent, mandate);
  const { token, pwmaReceipt } = await progress.conclude(async () => {
    const request = { mandate, intent: canonical(intent), pwmaReceipt: true };
    const mint = () => agent.wallet.mintCapability(request, { requestId: progress.id });
    return (await progress.approved("capability", mint)).value;
  });
  const minted = result("pwma.capability", [jwtArtifact("pwma.capability", token)], [pwmaReceipt]);
  if (!dpop) return minted;

  // Each retry may bring another `dpop`, and a challenge for each would take memory without bound.
  const step = `dpop ${sha256(canonical(dpop))}`;
  progress.waitOnlyFor(step);
  try {
    const proof = await progress.approved(step, () =>
      agent.wallet.signDpopProof({ token, ...dpop }),
    );
    minted.artifacts.push(jwtArtifact("pwma.dpop", proof.value.token));
  } catch (error) {
    if (!(error instanceof Refused)) throw error;
    // The capability counts as spent, so the agent gets it all the same.
    minted.warnings = [`no DPoP proof: ${error.message}`];
  }
  return minted;
}

import { z } from "zod";
import type { Agent } from "../agent.js";
import { checkEarly, type Intent } from "../intent.js";
import { canonical } from "../json.js";
import type { Progress } from "../requests.js";
import { jsonArtifact, type Result, result } from "../results.js";

/** Ties the agent to the key in its intent. If the intent names none, KCS holds one for it. */
export async function register(
  agent: Agent,
  progress: Progress,
  asked: Intent,
  proof: string | undefined,
): Promise<Result> {
  checkEarly(asked, z.strictObject({}));
  const cnf = asked.agent.cnf ?? {
    jkt: await progress.once("key", () => agent.heldKey.thumbprint(progress)),
  };
  const intent = canonical({ ...asked, agent: { ...asked.agent, cnf } });
  const { value } = await progress.approved("register", () =>
    agent.wallet.registerAgent({ intent, proof }, { requestId: progress.id }),
  );
  const registered = jsonArtifact("pwma.agent", { id: agent.id, cnf });
  return result("pwma.agent", [registered], [value.pwmaReceipt]);
}

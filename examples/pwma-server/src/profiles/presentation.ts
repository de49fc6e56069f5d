import { z } from "zod";
import type { Agent } from "../agent.js";
import { checkEarly, type Intent, withParameters } from "../intent.js";
import { canonical } from "../json.js";
import { answer } from "../oid4vc/dcql.js";
import { urlOrObject } from "../oid4vc/parameters.js";
import { SdJwt } from "../oid4vc/sd-jwt.js";
import { PresentationRequest } from "../oid4vc/verifier.js";
import type { Progress } from "../requests.js";
import { jsonArtifact, type Result, result } from "../results.js";

const parameters = z.strictObject({ request: urlOrObject, response_uri: z.string().optional() });

/** Posts what the verifier asks for straight to it, so that the agent sees none of it. */
export async function presentCredentials(
  agent: Agent,
  progress: Progress,
  intent: Intent,
): Promise<Result> {
  const asked = checkEarly(intent, parameters);
  const request = await progress.once("request", () =>
    PresentationRequest.resolve(asked, agent.verifiers, agent.verifierKeys),
  );
  const chosen = await progress.once("choice", async () => {
    const held = (await agent.vault.read(progress)).map((it) => SdJwt.parse(it.sdJwt));
    return answer(request.query, held.filter((it) => it.isCurrent).reverse());
  });

  const presentations = new Map<string, string>();
  const receipts: string[] = [];
  for (const [id, sdJwt] of chosen) {
    const given = { client_id: request.clientId, nonce: request.nonce, sd_jwt: sdJwt };
    const { value } = await progress.once(`binding ${id}`, () =>
      progress.approved(`binding ${id}`, () =>
        agent.wallet.signPresentation({ intent: canonical(withParameters(intent, given)) }),
      ),
    );
    presentations.set(id, sdJwt + value.token);
    receipts.push(value.pwmaReceipt);
  }

  const redirect = await request.respond(presentations);
  const claims = { client_id: request.clientId, redirect_uri: redirect };
  return result("pwma.presentation", [jsonArtifact("pwma.presentation", claims)], receipts);
}

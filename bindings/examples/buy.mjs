import { readFileSync } from "node:fs";
import { Client } from "kcs-client";
import { startService } from "kcs-client/testing";

const intent = JSON.parse(readFileSync("intent.json", "utf8"));
intent.constraints.expiresAt = new Date(Date.now() + 86_400_000).toISOString();

const service = await startService();
const client = await Client.connect(service.config); // attests first
const wallet = client.wallet();
intent.agent.cnf = { jkt: (await wallet.createAgentKey()).unwrap().thumbprint };

let mandate = await wallet.issueMandate({ intent });
if (!mandate.done) {
  // The owner must approve mandate.challenge; here, a simulated one.
  mandate = await mandate.resume(await service.evidence(mandate));
}

const action = readFileSync("action.json");
const capability = await wallet.mintCapability(
  { mandate: mandate.unwrap().token, action, audience: "https://books.example" },
  { requestId: "order-1041" },
);
console.log(capability.unwrap().token);
await service.stop();

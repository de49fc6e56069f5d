// The story by hand: the person is you in a browser, and the agent takes its orders from you here.

import { createInterface } from "node:readline";
import { Agent } from "./agent.js";
import { openCheckout, pay } from "./shopping.js";
import { startWorld } from "./world.js";

const ORDERS = `Orders for the agent:
  mandate    ask you for a mandate: USD 100 of books, at most USD 50 at a time
  buy ITEM   buy an atlas (USD 45.00), a cookbook (USD 28.00) or a novel (USD 12.50)
  quit       stop everything, and remove its files`;

const { kcs, site, pwma, shop, stop } = await startWorld().catch((error: Error) => {
  console.error(error.message);
  process.exit(1);
});
const terminal = createInterface({ input: process.stdin });
const lines = terminal[Symbol.asyncIterator]();
let mandate: string | undefined;

async function ask(prompt: string): Promise<string | undefined> {
  process.stdout.write(prompt);
  return (await lines.next()).value?.trim();
}

async function obey(agent: Agent, order: string): Promise<string> {
  const [verb, item] = order.split(/\s+/);
  if (verb === "mandate") {
    mandate = await agent.askForMandate();
    return "The agent has its mandate.";
  }
  if (verb !== "buy" || !item) return ORDERS;
  if (!mandate) return "The agent needs a mandate first.";
  const { error } = await pay(await agent.askToPay(mandate, await openCheckout(shop.url, item)));
  return error ? `The shop refused: ${error.message}` : "The shop was paid.";
}

try {
  const agent = await Agent.register(pwma, async (url) => {
    const reply = await ask(`Answer at ${url}\nand then press Enter. `);
    if (reply === undefined) throw new Error("The input has ended.");
  });
  console.log(`Everything runs on the simulator, which protects nothing.

Enrol a passkey first:  ${await site.invite(kcs.walletId)}
See and revoke:         ${site.url}
The shop:               ${shop.url}
For your own MCP host:  ${pwma.url} with the bearer token ${pwma.token}

${ORDERS}`);
  for (
    let order = await ask("> ");
    order !== undefined && order !== "quit";
    order = await ask("> ")
  ) {
    console.log(await obey(agent, order).catch((error: Error) => error.message));
  }
  await agent.close();
} finally {
  terminal.close();
  await stop();
}

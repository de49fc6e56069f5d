import { randomUUID } from "node:crypto";
import { ISSUER, SHOP } from "./services.js";

const WEEK_MS = 7 * 86_400_000;

export interface AgentName {
  id: string;
  cnf?: { jkt: string };
}

export function intent(
  profile: string,
  agent: AgentName,
  operation: { type: string; parameters: object },
  limits?: object,
): object {
  return {
    version: "0.2",
    profile: `aaif.pwma.${profile}/v0.2`,
    intentId: randomUUID(),
    issuedAt: new Date().toISOString(),
    audience: { id: ISSUER },
    agent,
    operation,
    constraints: {
      expiresAt: new Date(Date.now() + WEEK_MS).toISOString(),
      oneTime: false,
      ...(limits && { envelope: { version: "0.2", constraints: limits } }),
    },
    display: { title: "Books", summary: "These are the agent’s words, which nobody is shown." },
  };
}

/** By default for USD 100 of books, at most USD 50 at a time. */
export function mandateIntent(agent: AgentName, otherLimits: object = {}): object {
  const operation = { type: "mandate.purchase", parameters: { aud: [SHOP.audience] } };
  return intent("mandate.generic", agent, operation, {
    amount_minor: { currency: "usd", max: 5000 },
    max_total_amount_minor: { currency: "usd", max: 10_000 },
    max_uses: { le: 5 },
    merchant_id: { in: [SHOP.merchant] },
    ...otherLimits,
  });
}

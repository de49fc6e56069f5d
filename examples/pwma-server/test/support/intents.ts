import { randomUUID } from "node:crypto";

export const SHOP = "https://shop.example";

/** `profile` is a whole name, or its middle, such as `mandate.generic`. */
export function intent(profile: string, agent: object, parameters: object, constraints = {}) {
  return {
    version: "0.2",
    profile: profile.includes("/") ? profile : `aaif.pwma.${profile}/v0.2`,
    intentId: randomUUID(),
    issuedAt: new Date().toISOString(),
    audience: { id: "https://wallet.kcs.test" },
    agent,
    operation: { type: profile.includes("mandate") ? "mandate.purchase" : profile, parameters },
    constraints: {
      expiresAt: `${new Date().getUTCFullYear() + 2}-01-01T00:00:00Z`,
      oneTime: false,
      ...constraints,
    },
    display: { title: "The agent's title", summary: "The agent's summary" },
  };
}

export function mandateIntent(agent: object, constraints: object = { max_uses: { le: 2 } }) {
  const envelope = { version: "0.2", constraints };
  return intent("mandate.generic", agent, { aud: [SHOP] }, { envelope });
}

export function capabilityIntent(agent: object, cents = 1000) {
  const acp = {
    checkout_session_id: randomUUID(),
    merchant_id: "books",
    payment_provider: "stripe",
    currency: "usd",
    total_amount_minor: cents,
    line_items: [{ item_id: "atlas", quantity: 1 }],
  };
  const action = { version: "0.2", type: "acp.checkout.complete", acp };
  return intent("capability.generic", agent, { action, aud: SHOP });
}

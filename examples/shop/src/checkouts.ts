// The shop's own record of what is being bought. A capability is compared with this, never with
// anything that the agent says.

import { randomUUID } from "node:crypto";
import { z } from "zod";

const MERCHANT = "books.example";
const CENTS = { atlas: 4500, cookbook: 2800, novel: 1250 } as const;
const MAX_CHECKOUTS = 10_000;

export const cartSchema = z.strictObject({
  item: z.enum(["atlas", "cookbook", "novel"]),
  quantity: z.int().min(1).max(100).default(1),
});

export interface Checkout {
  readonly id: string;
  /** Its PWMA action instance. */
  readonly action: object;
  paid: boolean;
}

export class Checkouts {
  readonly #all = new Map<string, Checkout>();

  open({ item, quantity }: z.infer<typeof cartSchema>): Checkout {
    const id = randomUUID();
    const acp = {
      checkout_session_id: id,
      merchant_id: MERCHANT,
      payment_provider: "example-pay",
      currency: "usd",
      total_amount_minor: CENTS[item] * quantity,
      line_items: [{ item_id: item, quantity }],
    };
    const action = { version: "0.2", type: "acp.checkout.complete", acp };
    const checkout = { id, action, paid: false };
    const [oldest] = this.#all.keys();
    if (oldest && this.#all.size >= MAX_CHECKOUTS) this.#all.delete(oldest);
    this.#all.set(id, checkout);
    return checkout;
  }

  get(id: string): Checkout | undefined {
    return this.#all.get(id);
  }
}

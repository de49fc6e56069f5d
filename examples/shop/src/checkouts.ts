// The shop's own record of what is being bought. A capability is compared with this, never with
// anything that the agent says.
//
// A checkout's id is its cart under the shop's MAC, and only paid ones take memory. So no flood of
// new checkouts can push out one for which a capability has been minted, and the money counted.

import { createHmac, randomBytes, timingSafeEqual } from "node:crypto";
import { z } from "zod";

const MERCHANT = "books.example";
const CENTS = { atlas: 4500, cookbook: 2800, novel: 1250 } as const;
const OPEN_MILLISECONDS = 60 * 60 * 1000;

export const cartSchema = z.strictObject({
  item: z.enum(["atlas", "cookbook", "novel"]),
  quantity: z.int().min(1).max(100).default(1),
});
type Cart = z.infer<typeof cartSchema>;

export interface Checkout {
  readonly id: string;
  /** Its PWMA action instance. */
  readonly action: object;
}

export class Checkouts {
  /** It ends with the process, as does the memory of what was paid. */
  readonly #key = randomBytes(32);
  readonly #paid = new Set<string>();

  open(cart: Cart): Checkout {
    const terms = [cart.item, cart.quantity, Date.now(), randomBytes(8).toString("hex")];
    return checkoutOf(this.#idOf(terms.join("-")), cart);
  }

  get(id: string): Checkout | undefined {
    const [terms = ""] = id.split(".");
    const [given, expected] = [Buffer.from(id), Buffer.from(this.#idOf(terms))];
    if (given.length !== expected.length || !timingSafeEqual(given, expected)) return undefined;
    const [item, quantity, openedAt] = terms.split("-");
    if (Date.now() >= Number(openedAt) + OPEN_MILLISECONDS) return undefined;
    return checkoutOf(id, cartSchema.parse({ item, quantity: Number(quantity) }));
  }

  /** Gives false if it was paid before. */
  markPaid({ id }: Checkout): boolean {
    if (this.#paid.has(id)) return false;
    this.#paid.add(id);
    // Twice as long, to outlast a payment that is still being checked when the checkout closes.
    setTimeout(() => this.#paid.delete(id), 2 * OPEN_MILLISECONDS).unref();
    return true;
  }

  #idOf(terms: string): string {
    return `${terms}.${createHmac("sha256", this.#key).update(terms).digest("hex").slice(0, 32)}`;
  }
}

function checkoutOf(id: string, { item, quantity }: Cart): Checkout {
  const acp = {
    checkout_session_id: id,
    merchant_id: MERCHANT,
    payment_provider: "example-pay",
    currency: "usd",
    total_amount_minor: CENTS[item] * quantity,
    line_items: [{ item_id: item, quantity }],
  };
  return { id, action: { version: "0.2", type: "acp.checkout.complete", acp } };
}

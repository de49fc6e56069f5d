import assert from "node:assert/strict";
import { test } from "node:test";
import { Checkouts } from "../src/checkouts.js";

const cart = { item: "atlas", quantity: 2 } as const;

test("a checkout outlasts any flood of others, and stays open for an hour", (t) => {
  t.mock.timers.enable({ apis: ["Date", "setTimeout"], now: Date.now() });
  const checkouts = new Checkouts();
  const checkout = checkouts.open(cart);
  assert.ok(checkouts.markPaid(checkout));
  for (let count = 0; count < 10_001; count += 1) checkouts.open(cart);
  t.mock.timers.tick(3_599_999);
  assert.deepEqual(checkouts.get(checkout.id), checkout);
  t.mock.timers.tick(1);
  assert.equal(checkouts.get(checkout.id), undefined);
  assert.equal(checkouts.markPaid(checkout), false);
});

test("an id that was changed, or is another shop's, is no checkout", () => {
  const checkouts = new Checkouts();
  const { id } = checkouts.open(cart);
  const foreign = new Checkouts().open(cart).id;
  for (const wrong of [
    id.replace("atlas", "novel"),
    `${id}.`,
    `${id.slice(0, -1)}é`,
    foreign,
    "",
  ]) {
    assert.equal(checkouts.get(wrong), undefined);
  }
});

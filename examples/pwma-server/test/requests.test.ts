import assert from "node:assert/strict";
import { test } from "node:test";
import { canonical } from "../src/json.js";
import { Requests } from "../src/requests.js";

test("an agent's requests are bounded, and forgotten after 15 minutes", async (t) => {
  t.mock.timers.enable({ apis: ["setTimeout"] });
  const requests = new Requests("agent:busy", { site: undefined, happ: undefined });
  let runs = 0;
  const attempt = (content: number) =>
    requests.attempt({ content, preferences: {} }, (progress) =>
      progress.conclude(async () => ++runs),
    );
  for (let content = 1; content <= 1000; content += 1) await attempt(content);
  await assert.rejects(attempt(1001), /1000 requests in 15 minutes/);

  t.mock.timers.tick(15 * 60 * 1000 - 1);
  assert.equal(await attempt(1), 1);
  t.mock.timers.tick(1);
  assert.deepEqual([await attempt(1), await attempt(2)], [1, 1001]);
});

test("a number that JSON cannot write again is refused, and does not become null", () => {
  assert.throws(() => canonical(JSON.parse('{"amount": 1e999}')), {
    data: { error: "PWMA-ERR-BAD-REQUEST", rule: "number" },
  });
});

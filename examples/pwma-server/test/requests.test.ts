import assert from "node:assert/strict";
import { test } from "node:test";
import { setImmediate } from "node:timers/promises";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { canonical } from "../src/json.js";
import { Requests } from "../src/requests.js";
import { Serial } from "../src/serial.js";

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

test("a queue lets go of its last result, which may be an open vault's contents", async () => {
  setFlagsFromString("--expose-gc");
  const queue = new Serial();
  const contents = await queue.run(async () => ({})).then((it) => new WeakRef(it));
  await setImmediate();
  runInNewContext("gc")();
  assert.equal(contents.deref(), undefined);
  assert.equal(await queue.run(async () => "next"), "next");
});

test("a number that JSON cannot write again is refused, and does not become null", () => {
  assert.throws(() => canonical(JSON.parse('{"amount": 1e999}')), {
    data: { error: "PWMA-ERR-BAD-REQUEST", rule: "number" },
  });
});

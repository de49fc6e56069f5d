// What an agent's host does with the official MCP client.

import assert from "node:assert/strict";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import type { TestContext } from "node:test";
import type { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { McpError, UrlElicitationRequiredError } from "@modelcontextprotocol/sdk/types.js";
import { Ajv2020 } from "ajv/dist/2020.js";
import type { Artifact, Result } from "../../src/results.js";

export type Args = Record<string, unknown>;

export async function call(client: Client, tool: string, args: Args = {}) {
  const { structuredContent } = await client.callTool({
    name: `aaif.pwma.${tool}`,
    arguments: args,
  });
  return structuredContent as Args;
}

export async function request(client: Client, args: Args) {
  return (await call(client, "request", args)) as Result;
}

export function artifact(result: Result, index = 0) {
  return (result.artifacts[index] ?? assert.fail("no such artifact")) as Required<Artifact>;
}

export async function elicitations(attempt: Promise<unknown>) {
  const error = await attempt.then(
    () => assert.fail("no approval was asked for"),
    (error) => error,
  );
  if (!(error instanceof UrlElicitationRequiredError)) throw error;
  return error.elicitations;
}

/** The link of an attempt's one elicitation. */
export async function link(attempt: Promise<unknown>) {
  const [first, ...others] = await elicitations(attempt);
  assert.deepEqual([first?.mode, others], ["url", []]);
  return first?.url as string;
}

/** Repeats an attempt until it asks for nothing more, and has `approve` answer each link. */
export async function approving<T>(
  approve: (url: string) => Promise<unknown>,
  attempt: () => Promise<T>,
): Promise<T> {
  for (let round = 0; round < 8; round += 1) {
    try {
      return await attempt();
    } catch (error) {
      if (!(error instanceof UrlElicitationRequiredError)) throw error;
      for (const { url } of error.elicitations) await approve(url);
    }
  }
  assert.fail("the approvals never end");
}

export async function refused(attempt: Promise<unknown>, code: number, rule: string, says = /./) {
  await assert.rejects(attempt, (error) => {
    if (!(error instanceof McpError)) throw error;
    assert.deepEqual([error.code, (error.data as Args)?.rule], [code, rule], error.message);
    assert.match(error.message, says);
    return true;
  });
}

/** A check against PWMA's published schemas. Without them it skips the test, or fails in CI. */
export function publishedSchemas(t: TestContext) {
  const folder = new URL("../../../../../../shared/vectors/pwma/schemas/", import.meta.url);
  if (!existsSync(folder)) {
    assert.notEqual(process.env.CI, "true", "../shared/vectors is missing");
    t.skip("../shared/vectors is missing");
    return undefined;
  }
  const read = (name: string) => JSON.parse(readFileSync(new URL(name, folder), "utf8"));
  const schemas = readdirSync(folder).map(read);
  const ajv = new Ajv2020({ schemas, strict: false, validateFormats: false });
  return (name: string, value: unknown) => {
    const isValid = ajv.validate(`https://aaif.io/schemas/pwma/${name}.json`, value);
    assert.ok(isValid, ajv.errorsText());
  };
}

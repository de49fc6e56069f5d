import { appendFileSync, cpSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after } from "node:test";
import { type Service, startService } from "kcs-client/testing";

/** A folder that goes when the process ends. */
export function scratch() {
  const folder = mkdtempSync(join(tmpdir(), "pwma-test-"));
  process.once("exit", () => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** Stops a server when the test that started it ends, or else the file. */
export async function running<T extends { stop(): Promise<void> }>(starting: Promise<T>) {
  const server = await starting;
  after(() => server.stop());
  return server;
}

/** A `kcs dev` with the development policy and these further rules. */
export function startServiceWith(rules: string) {
  const policy = scratch();
  const development = new URL("../../../../../policies/examples/development", import.meta.url);
  cpSync(development, policy, { recursive: true });
  appendFileSync(join(policy, "rules.cedar"), rules);
  return startService({ policy });
}

export async function createWallet(service: Service, user: string) {
  const client = await service.connect();
  const outcome = await client.createWallet({ userId: user, owner: service.owner(user) });
  return client.wallet((await service.approve(outcome, { user })).value.id);
}

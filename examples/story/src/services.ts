// Starts each of the story's services around a throwaway KCS, in whose folder they keep their files.

import { execFile } from "node:child_process";
import { createHash, randomBytes } from "node:crypto";
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { promisify } from "node:util";
import type { Service } from "kcs-client/testing";
import { stringify } from "smol-toml";
import { admitCallers, PWMA_CALLER, SITE_CALLER } from "./policy.js";
import { mainOf, type Program, reservePort, startProgram } from "./programs.js";

export const AGENT = "agent:shopper";
export const ISSUER = "https://wallet.kcs.test";
export const SHOP = { audience: "https://books.example", merchant: "books.example" };

export interface GuardedProgram extends Program {
  /** The bearer token of its one client. */
  token: string;
}

export interface ApprovalSite extends GuardedProgram {
  config: string;
  /** Gives the link with which the wallet's owner enrols a passkey. */
  invite(wallet: string): Promise<string>;
}

/** It also puts the policy in force that the site and the PWMA server need. */
export async function startSite(kcs: Service, happUrl: string): Promise<ApprovalSite> {
  const { port, release } = await reservePort();
  const [origin, token, config] = [`http://localhost:${port}`, secret(), at(kcs, "site.toml")];
  await admitCallers(kcs, at(kcs, "."), origin);
  const settings = {
    kcs: `${SITE_CALLER}/client.toml`,
    state: "site-state",
    origin,
    listen: `127.0.0.1:${port}`,
    pwma_token_sha256: sha256(token),
    happ: { url: happUrl },
  };
  await writeFile(config, stringify(settings));
  await release();
  const invite = async (wallet: string): Promise<string> => {
    const args = [mainOf("approval-site"), "invite", config, wallet];
    return (await promisify(execFile)(process.execPath, args)).stdout.trim();
  };
  return { ...(await startProgram("approval-site", ["serve", config])), token, config, invite };
}

export async function startPwmaServer(
  kcs: Service,
  site: ApprovalSite,
  happUrl: string,
): Promise<GuardedProgram> {
  const [token, config] = [secret(), at(kcs, "pwma.toml")];
  const settings = {
    kcs: `${PWMA_CALLER}/client.toml`,
    listen: "127.0.0.1:0",
    store: "vaults",
    discovery_url: `${kcs.httpUrl}/.well-known/pwma-configuration`,
    approval_site: { url: site.url, secret_file: "site.token" },
    happ: { url: happUrl },
    agents: [{ id: AGENT, token_sha256: sha256(token), wallet: kcs.walletId }],
  };
  await writeFile(at(kcs, "site.token"), site.token);
  await writeFile(config, stringify(settings));
  return { ...(await startProgram("pwma-server", [config])), token };
}

export async function startShop(kcs: Service): Promise<Program> {
  const { deployment } = (await kcs.run(["attest"])) as { deployment: string };
  return startProgram("shop", [
    "--listen=127.0.0.1:0",
    `--audience=${SHOP.audience}`,
    `--issuer=${ISSUER}=${kcs.httpUrl}`,
    `--deployment=${deployment}`,
    `--state=${at(kcs, "shop-state")}`,
  ]);
}

export function at(kcs: Service, name: string): string {
  return join(kcs.dir, "..", name);
}

function secret(): string {
  return randomBytes(24).toString("base64url");
}

function sha256(text: string): string {
  return createHash("sha256").update(text).digest("hex");
}

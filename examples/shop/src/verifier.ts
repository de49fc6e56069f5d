// `kcs capability verify` makes every check of a relying party, and keeps the replay cache on disk.

import { execFile } from "node:child_process";
import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";

const MAX_AT_ONCE = 16;
const TIMEOUT_MS = 60_000;
const REFUSED = 3;

export interface Trust {
  audience: string;
  issuer: string;
  deployment: string;
  state: string;
}

export interface Presented {
  token: string;
  dpop: string;
  url: string;
  action: object;
}

export type Verdict =
  | { outcome: "accepted"; agent: string; owner: string }
  | { outcome: "refused"; code: string; rule: string; message: string }
  | { outcome: "unknown" };

export class Verifier {
  #running = 0;

  constructor(private readonly trust: Trust) {}

  async verify({ token, dpop, url, action }: Presented): Promise<Verdict> {
    if (this.#running >= MAX_AT_ONCE) return { outcome: "unknown" };
    this.#running += 1;
    let folder: string | undefined;
    try {
      folder = await mkdtemp(join(tmpdir(), "shop-"));
      const options: Record<string, string> = { ...this.trust, method: "POST", url };
      for (const [name, text] of Object.entries({ token, dpop, action: JSON.stringify(action) })) {
        options[name] = join(folder, name);
        await writeFile(options[name], text);
      }
      return await run(Object.entries(options).map(([name, value]) => `--${name}=${value}`));
    } finally {
      this.#running -= 1;
      if (folder) await rm(folder, { recursive: true });
    }
  }
}

async function run(options: string[]): Promise<Verdict> {
  const program = process.env.KCS_BIN || "kcs";
  const words = ["capability", "verify", "--json", ...options];
  const { status, output } = await new Promise<{ status: unknown; output: string }>((resolve) => {
    execFile(program, words, { timeout: TIMEOUT_MS }, (error, output) =>
      resolve({ status: error ? (error.code ?? error.signal) : 0, output }),
    );
  });
  if (status === 0) {
    const { agent, owner } = JSON.parse(output);
    return { outcome: "accepted", agent, owner };
  }
  if (status === REFUSED) {
    const { code, rule, message } = JSON.parse(output).error;
    return { outcome: "refused", code, rule, message };
  }
  const cause = status === "ENOENT" ? "put kcs on the PATH, or set KCS_BIN" : output.trim();
  console.error(`${program} could not verify (${status}): ${cause}`);
  return { outcome: "unknown" };
}

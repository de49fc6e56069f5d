// HTTP requests to other parties, bounded in time, size and destination.

import { denied, upstream } from "./errors.js";
import { parseJson } from "./json.js";

const TIMEOUT_MILLISECONDS = 10_000;
const MAX_BYTES = 1024 * 1024;

export interface Reply {
  status: number;
  text: string;
  json: unknown;
}

/** The only way to a URL that an agent, an issuer or a verifier named. */
export class AllowedOrigins {
  readonly #setting: string;
  readonly #origins: ReadonlySet<string>;

  constructor(setting: string, origins: readonly string[]) {
    this.#setting = setting;
    this.#origins = new Set(origins);
  }

  async fetch(url: string, init?: RequestInit): Promise<Reply> {
    return send(this.check(url), init);
  }

  check(text: string): URL {
    const url = URL.canParse(text) ? new URL(text) : undefined;
    // A `blob:` URL has the origin of the URL inside it.
    if (url?.protocol !== "https:" || url.username || url.password) {
      throw denied("origin", "a URL in this request is not https, or has a user name or password");
    }
    if (!this.#origins.has(url.origin)) {
      const origin = url.origin.slice(0, 300);
      throw denied("origin", `${origin} is not allowed; the operator lists ${this.#setting}`);
    }
    return url;
  }
}

/** For the operator's own URLs. No redirect is followed, since it could lead anywhere. */
export async function send(url: URL, init?: RequestInit): Promise<Reply> {
  const signal = AbortSignal.timeout(TIMEOUT_MILLISECONDS);
  const chunks: Uint8Array[] = [];
  let size = 0;
  let status: number;
  try {
    const response = await fetch(url, { ...init, redirect: "manual", signal });
    status = response.status;
    for await (const chunk of response.body ?? []) {
      size += chunk.length;
      if (size > MAX_BYTES) break;
      chunks.push(chunk);
    }
  } catch (error) {
    const cause = (error as { cause?: { code?: string } }).cause?.code ?? "no answer";
    throw upstream("unreachable", `${url.origin}: ${cause}; repeat the request later`);
  }
  if (size > MAX_BYTES) throw upstream("size", `${url.origin} sent more than ${MAX_BYTES} bytes`);
  if (status >= 300 && status < 400) {
    throw upstream("redirect", `${url.origin} answered with a redirect, and none is followed`);
  }
  const text = Buffer.concat(chunks).toString();
  return { status, text, json: parseJson(text) };
}

/** Only an OAuth error's code is passed on. Its description is free text that an agent would read. */
export function expectSuccess(reply: Reply, party: string): Reply {
  if (reply.status >= 200 && reply.status < 300) return reply;
  const code = oauthError(reply);
  throw upstream(code ?? "status", `${party} answered ${reply.status} ${code ?? ""}`.trim());
}

export function oauthError(reply: Reply): string | undefined {
  const code = (reply.json as { error?: unknown } | null | undefined)?.error;
  return typeof code === "string" && /^[a-z_]{1,40}$/.test(code) ? code : undefined;
}

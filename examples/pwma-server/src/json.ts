import { createHash } from "node:crypto";
import { badRequest } from "./errors.js";

const MAX_DEPTH = 100;
const MAX_KEPT_BYTES = 64 * 1024;

/** RFC 8785's form, so that a retry sends KCS the same bytes however its host orders members. */
export function canonical(value: unknown, depth = 0): string {
  if (depth > MAX_DEPTH) throw badRequest("nesting", `JSON may nest ${MAX_DEPTH} levels at most`);
  if (Array.isArray(value)) return `[${value.map((it) => canonical(it, depth + 1)).join(",")}]`;
  if (value === Infinity || value === -Infinity)
    throw badRequest("number", "a number is too large");
  if (!isObject(value)) return JSON.stringify(value);
  const members = Object.keys(value)
    .filter((name) => value[name] !== undefined)
    .sort()
    .map((name) => `${JSON.stringify(name)}:${canonical(value[name], depth + 1)}`);
  return `{${members.join(",")}}`;
}

/** Checks the size of what an unfinished request keeps in memory, since an agent may have many. */
export function bounded<T>(kept: T, name: string): T {
  if (Buffer.byteLength(JSON.stringify(kept)) <= MAX_KEPT_BYTES) return kept;
  throw badRequest("size", `${name}: expected at most ${MAX_KEPT_BYTES} bytes of JSON`);
}

/** Gives `undefined` for what is not JSON, since the parser's own error would quote the text. */
export function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

export function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

export function sha256(data: string | Uint8Array, encoding: "hex" | "base64url" = "hex"): string {
  return createHash("sha256").update(data).digest(encoding);
}

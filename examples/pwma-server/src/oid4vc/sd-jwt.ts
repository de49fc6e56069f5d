// A holder's view of an SD-JWT VC (RFC 9901): which disclosures each claim needs.

import { decodeJwt } from "jose";
import { z } from "zod";
import { type PwmaError, read, upstream } from "../errors.js";
import { isObject, parseJson, sha256 } from "../json.js";

const MAX_CHARACTERS = 256 * 1024;
const MAX_DEPTH = 32;

const payloadSchema = z.looseObject({
  iss: z.string(),
  vct: z.string(),
  cnf: z.object({ jwk: z.record(z.string(), z.unknown()) }),
  nbf: z.number().optional(),
  exp: z.number().optional(),
  _sd_alg: z.literal("sha-256").optional(),
});
type Payload = z.infer<typeof payloadSchema>;

/** A DCQL claims path: a member's name, an array's index, or `null` for all its elements. */
export type Path = readonly (string | number | null)[];

export interface Claim {
  /** Its own disclosure, if it has one, and those of the claims that it is inside. */
  needs: readonly string[];
  value: Map<string, Claim> | Claim[] | string | number | boolean | null;
}

export class SdJwt {
  readonly jwt: string;
  readonly payload: Payload;
  readonly #root: Claim;

  private constructor(jwt: string, payload: Payload, root: Claim) {
    this.jwt = jwt;
    this.payload = payload;
    this.#root = root;
  }

  /** Checks the form and the digests. The signature is for the caller to check. */
  static parse(text: string): SdJwt {
    if (text.length > MAX_CHARACTERS) throw invalid(`is over ${MAX_CHARACTERS} characters`);
    const [jwt = "", ...disclosures] = text.split("~");
    if (disclosures.pop() !== "") throw invalid("does not end with ~");
    let claims: unknown;
    try {
      claims = decodeJwt(jwt);
    } catch {
      throw invalid("does not start with a JWT");
    }
    const payload = read(payloadSchema, claims, "credential", upstream);
    return new SdJwt(jwt, payload, new Disclosures(disclosures).expandAll(claims));
  }

  get isCurrent(): boolean {
    const now = Date.now() / 1000;
    return (this.payload.nbf ?? 0) <= now && now < (this.payload.exp ?? Infinity);
  }

  claimsAt(path: Path): Claim[] {
    let selected = [this.#root];
    for (const step of path) {
      const next = selected.map(({ value }) => children(value, step));
      if (next.includes(undefined)) return [];
      selected = next.flatMap((it) => it ?? []);
    }
    return selected;
  }

  /** The credential with the disclosures of these claims and all inside them, and no others. */
  disclosing(claims: readonly Claim[]): string {
    return [this.jwt, ...new Set(claims.flatMap(disclosuresOf)), ""].join("~");
  }
}

/** Gives nothing if the step is of the wrong kind for the value, which fails the whole path. */
function children(value: Claim["value"], step: Path[number]): Claim[] | undefined {
  if (typeof step === "string") {
    return value instanceof Map ? [value.get(step) ?? []].flat() : undefined;
  }
  if (!Array.isArray(value)) return undefined;
  return step === null ? value : value.slice(step, step + 1);
}

function disclosuresOf({ needs, value }: Claim): string[] {
  const inside = value instanceof Map || Array.isArray(value) ? [...value.values()] : [];
  return [...needs, ...inside.flatMap(disclosuresOf)];
}

class Disclosures {
  readonly #unused = new Map<string, string>();
  readonly #seen = new Set<string>();

  constructor(disclosures: readonly string[]) {
    for (const text of disclosures) this.#unused.set(sha256(text, "base64url"), text);
    if (this.#unused.size < disclosures.length) throw invalid("repeats a disclosure");
  }

  expandAll(payload: unknown): Claim {
    const root = this.#expand(payload, [], 0);
    if (this.#unused.size > 0) throw invalid("has a disclosure that the issuer did not sign");
    return root;
  }

  #expand(value: unknown, needs: readonly string[], depth: number): Claim {
    if (depth > MAX_DEPTH) throw invalid(`nests deeper than ${MAX_DEPTH} levels`);
    if (Array.isArray(value)) return { needs, value: this.#elements(value, needs, depth + 1) };
    if (isObject(value)) return { needs, value: this.#members(value, needs, depth + 1) };
    return { needs, value: value as Claim["value"] };
  }

  #elements(array: unknown[], needs: readonly string[], depth: number): Claim[] {
    return array.flatMap((element) => {
      if (!isObject(element) || !("..." in element)) return this.#expand(element, needs, depth);
      const found = this.#take(element["..."], z.tuple([z.string(), z.unknown()]));
      return found ? this.#expand(found.parts[1], [...needs, found.text], depth) : [];
    });
  }

  #members(
    { _sd = [], ...plain }: Record<string, unknown>,
    needs: readonly string[],
    depth: number,
  ): Map<string, Claim> {
    if (!Array.isArray(_sd)) throw invalid("has an _sd that is not a list");
    const members = new Map<string, Claim>();
    for (const [name, value] of Object.entries(plain)) {
      members.set(name, this.#expand(value, needs, depth));
    }
    for (const digest of _sd) {
      const found = this.#take(digest, z.tuple([z.string(), z.string(), z.unknown()]));
      if (!found) continue;
      const [, name, value] = found.parts;
      if (members.has(name) || name === "_sd" || name === "...") {
        throw invalid("discloses a name that is taken");
      }
      members.set(name, this.#expand(value, [...needs, found.text], depth));
    }
    return members;
  }

  /** Gives nothing for a decoy. */
  #take<T>(digest: unknown, shape: z.ZodType<T>): { text: string; parts: T } | undefined {
    if (typeof digest !== "string" || this.#seen.has(digest)) {
      throw invalid("has a digest that is repeated or is not text");
    }
    this.#seen.add(digest);
    const text = this.#unused.get(digest);
    if (text === undefined) return undefined;
    this.#unused.delete(digest);
    const parts = shape.safeParse(parseJson(Buffer.from(text, "base64url").toString()));
    if (!parts.success) throw invalid("has a malformed disclosure");
    return { text, parts: parts.data };
  }
}

export function invalid(fault: string): PwmaError {
  return upstream("credential", `the issuer's credential ${fault}`);
}

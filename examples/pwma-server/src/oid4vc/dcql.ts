// Answers a DCQL query (OpenID4VP §6) with as little as satisfies it.

import { z } from "zod";
import { badRequest, denied } from "../errors.js";
import type { Claim, SdJwt } from "./sd-jwt.js";

const MAX_PRESENTATIONS = 8;

const id = z.string().regex(/^[\w-]{1,128}$/);
const list = <T extends z.ZodType>(item: T): z.ZodArray<T> => z.array(item).min(1).max(64);

const claimQuery = z.object({
  id: id.optional(),
  path: list(z.union([z.string(), z.int().min(0), z.null()])),
  values: list(z.union([z.string(), z.int(), z.boolean()])).optional(),
});

const credentialQuery = z.object({
  id,
  format: z.string(),
  meta: z.object({ vct_values: list(z.string()).optional() }),
  claims: list(claimQuery).optional(),
  claim_sets: list(list(id)).optional(),
  trusted_authorities: z.never("not supported").optional(),
});
type CredentialQuery = z.infer<typeof credentialQuery>;

export const querySchema = z.object({
  credentials: list(credentialQuery).refine(
    (all) => new Set(all.map((it) => it.id)).size === all.length,
    "two queries have one id",
  ),
  credential_sets: list(
    z.object({ options: list(list(id)), required: z.boolean().default(true) }),
  ).optional(),
});
export type Query = z.infer<typeof querySchema>;

export function matchesValues(query: Query): boolean {
  return query.credentials.some(({ claims }) => claims?.some((it) => it.values !== undefined));
}

/**
 * An SD-JWT for each credential query that must be answered, from the first of `held` that fits.
 * Of alternatives it takes the first that fits, and it leaves out what is optional.
 */
export function answer(query: Query, held: readonly SdJwt[]): Map<string, string> {
  const matches = new Map(query.credentials.map((it) => [it.id, firstMatch(it, held)]));
  const sets = query.credential_sets ?? [{ options: [[...matches.keys()]], required: true }];
  const chosen = sets
    .filter((set) => set.required)
    .map((set) => firstComplete(set.options, matches));
  if (chosen.length === 0 || chosen.includes(undefined)) {
    throw denied("no_credential", "the vault holds nothing that the verifier requires");
  }
  const answers = new Map(chosen.flatMap((option) => option ?? []));
  if (answers.size > MAX_PRESENTATIONS) {
    throw badRequest("size", `a query may require at most ${MAX_PRESENTATIONS} presentations`);
  }
  return answers;
}

function firstMatch(query: CredentialQuery, held: readonly SdJwt[]): string | undefined {
  if (query.format !== "dc+sd-jwt") return undefined;
  for (const credential of held) {
    if (!query.meta.vct_values?.includes(credential.payload.vct)) continue;
    const claims = wantedClaims(query, credential);
    if (claims) return credential.disclosing(claims);
  }
  return undefined;
}

function wantedClaims(query: CredentialQuery, credential: SdJwt): Claim[] | undefined {
  const found = new Map<string | number, Claim[] | undefined>();
  for (const [index, { id, path, values }] of (query.claims ?? []).entries()) {
    const fits = ({ value }: Claim): boolean => values?.some((it) => it === value) ?? true;
    const claims = credential.claimsAt(path).filter(fits);
    found.set((query.claim_sets && id) ?? index, claims.length > 0 ? claims : undefined);
  }
  const options = query.claim_sets ?? [[...found.keys()]];
  return firstComplete(options, found)?.flatMap(([, claims]) => claims);
}

/** The entries of the first option whose every key has a value. */
function firstComplete<K, V>(
  options: readonly K[][],
  values: ReadonlyMap<K, V | undefined>,
): [K, V][] | undefined {
  return options
    .map((keys) => keys.map((key): [K, V | undefined] => [key, values.get(key)]))
    .find((entries): entries is [K, V][] => entries.every(([, value]) => value !== undefined));
}

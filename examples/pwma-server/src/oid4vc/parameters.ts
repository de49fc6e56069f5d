import { z } from "zod";
import { badRequest } from "../errors.js";

/** An offer or a request: the URL from a link or a QR code, or its parsed form. */
export const urlOrObject = z.union([z.string(), z.record(z.string(), z.unknown())]);
export type UrlOrObject = z.infer<typeof urlOrObject>;

/** The parameters in such a URL, which is only read and never fetched. */
export function parametersOf(given: UrlOrObject, name: string): Record<string, unknown> {
  if (typeof given !== "string") return given;
  if (!URL.canParse(given)) throw badRequest("malformed", `${name}: expected a URL or an object`);
  const pairs = [...new URL(given).searchParams];
  const parameters = Object.fromEntries(pairs);
  if (Object.keys(parameters).length < pairs.length) {
    throw badRequest("malformed", `${name}: the URL repeats a parameter`);
  }
  return parameters;
}

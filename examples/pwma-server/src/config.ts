import { createPublicKey, type KeyObject } from "node:crypto";
import { readFileSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { parse, TomlError } from "smol-toml";
import { z } from "zod";
import { happSettings } from "../../shared/happ.js";

export type Config = z.infer<ReturnType<typeof schema>> & { folder: string };

/** Something that the operator must mend before the server can start. */
export class SetupError extends Error {}

/** Reads the server's TOML file. The paths in it are relative to it. */
export function loadConfig(file: string): Config {
  const folder = dirname(resolve(file));
  const result = schema(folder).safeParse(readToml(file));
  if (!result.success) {
    const faults = z.prettifyError(result.error);
    throw new SetupError(`${file}:\n${faults}\ndocs/reference-server.md lists the settings.`);
  }
  return { ...result.data, folder };
}

function schema(folder: string) {
  const path = z.string().transform((name) => resolve(folder, name));
  const webUrl = z.url({ protocol: /^https?$/ });
  const origins = z.array(httpsOrigin).default([]);
  const agent = z.strictObject({
    id: z.string().min(3),
    token_sha256: z.hash("sha256", { error: "expected the token's SHA-256, in hex" }).toLowerCase(),
    wallet: z.string().toLowerCase().optional(),
  });
  return z.strictObject({
    kcs: path,
    listen: z
      .string()
      .regex(/^.+:\d{1,5}$/, "expected HOST:PORT")
      .default("127.0.0.1:8700"),
    store: path,
    vault: z
      .string()
      .regex(/^[\w.-]{1,48}$/, "expected up to 48 letters, digits, dots, hyphens and underscores")
      .default("credentials"),
    unlock_seconds: z.int().min(1).max(86_400).default(300),
    discovery_url: webUrl.optional(),
    issuer_origins: origins,
    verifier_origins: origins,
    verifiers: z
      .array(z.strictObject({ client_id: z.string(), public_key: path.transform(readPublicKey) }))
      .default([]),
    approval_site: z
      .strictObject({ url: webUrl, secret_file: path })
      .transform((site) => ({ url: site.url, secret: readSecret(site.secret_file) }))
      .optional(),
    happ: happSettings.optional(),
    agents: z
      .array(agent)
      .min(1)
      .refine(
        (all) => new Set(all.map((it) => it.token_sha256)).size === all.length,
        "give each agent a token of its own",
      ),
  });
}

const httpsOrigin = z
  .string()
  .refine((text) => {
    const url = URL.canParse(text) ? new URL(text) : undefined;
    return url?.protocol === "https:" && url.href === `${url.origin}/` && !text.includes("*");
  }, "expected an origin such as https://example.com, with no path or wildcard")
  .transform((text) => new URL(text).origin);

function readToml(file: string): unknown {
  try {
    return parse(readText(file));
  } catch (error) {
    if (!(error instanceof TomlError)) throw error;
    throw new SetupError(`${file}:${error.line}:${error.column}: ${error.message.split("\n")[0]}`);
  }
}

function readSecret(file: string): string {
  const secret = readText(file).trim();
  if (!/^[!-~]+$/.test(secret)) {
    throw new SetupError(`${file} must hold the approval site's secret, as one word of ASCII`);
  }
  return secret;
}

function readPublicKey(file: string): KeyObject {
  const pem = readText(file);
  try {
    return createPublicKey(pem);
  } catch {
    throw new SetupError(`${file} must hold a public key or a certificate, in PEM`);
  }
}

/** The decoder drops a byte order mark. */
function readText(file: string): string {
  try {
    return new TextDecoder("utf-8", { fatal: true }).decode(readFileSync(file));
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    throw new SetupError(`cannot read ${file} (${code}); check that it exists and is in UTF-8`);
  }
}

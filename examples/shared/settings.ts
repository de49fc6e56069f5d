// Reading a TOML config file, with errors that say what to mend.

import { readFileSync } from "node:fs";
import { parse, TomlError } from "smol-toml";
import { z } from "zod";

/** Something that the operator must mend before the program can start. */
export class SetupError extends Error {}

export function readSettings<T>(file: string, schema: z.ZodType<T>, manualPage: string): T {
  const result = schema.safeParse(readToml(file));
  if (result.success) return result.data;
  const faults = z.prettifyError(result.error);
  throw new SetupError(`${file}:\n${faults}\n${manualPage} lists the settings.`);
}

/** The decoder drops a byte order mark. */
export function readText(file: string): string {
  try {
    return new TextDecoder("utf-8", { fatal: true }).decode(readFileSync(file));
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    throw new SetupError(`cannot read ${file} (${code}); check that it exists and is in UTF-8`);
  }
}

function readToml(file: string): unknown {
  try {
    return parse(readText(file));
  } catch (error) {
    if (!(error instanceof TomlError)) throw error;
    throw new SetupError(`${file}:${error.line}:${error.column}: ${error.message.split("\n")[0]}`);
  }
}

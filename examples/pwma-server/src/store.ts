import { mkdir, open, readFile, rm, stat, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { upstream } from "./errors.js";

/** Where containers are kept. It may read, change, lose or bring back any of them. */
export interface Store {
  /** Gives nothing if there is no such container of at most `maxBytes`. */
  get(name: string, maxBytes: number): Promise<Uint8Array | undefined>;
  /** Returns once the container is durable. */
  put(name: string, container: Uint8Array): Promise<void>;
  delete(name: string): Promise<void>;
}

export class FolderStore implements Store {
  readonly #folder: string;

  constructor(folder: string) {
    this.#folder = folder;
  }

  async get(name: string, maxBytes: number): Promise<Uint8Array | undefined> {
    const path = join(this.#folder, name);
    try {
      const file = await stat(path);
      return file.isFile() && file.size <= maxBytes ? await readFile(path) : undefined;
    } catch (error) {
      return (error as NodeJS.ErrnoException).code === "ENOENT" ? undefined : failed(error);
    }
  }

  async put(name: string, container: Uint8Array): Promise<void> {
    try {
      await mkdir(this.#folder, { recursive: true });
      await writeFile(join(this.#folder, name), container, { flag: "wx", flush: true });
      const folder = await open(this.#folder);
      await folder.sync().finally(() => folder.close());
    } catch (error) {
      failed(error);
    }
  }

  async delete(name: string): Promise<void> {
    await rm(join(this.#folder, name), { force: true }).catch(failed);
  }
}

function failed(error: unknown): never {
  const { code } = error as NodeJS.ErrnoException;
  throw upstream(
    "store",
    `the vault's store failed (${code}); repeat the request once it is mended`,
  );
}

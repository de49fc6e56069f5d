// A wallet's credentials, in one encrypted container in an untrusted store.
//
// A container is stored under its own hash, and a record in the wallet's Hot Wallet names the
// current one. So the store can neither alter it, nor swap it, nor bring back an older one.

import { type Client, type Outcome, Refused, type VaultKeys, v1, type Wallet } from "kcs-client";
import { z } from "zod";
import { denied, PwmaError, upstream, vaultLocked } from "./errors.js";
import { parseJson, sha256 } from "./json.js";
import type { Progress } from "./requests.js";
import { Serial } from "./serial.js";
import type { Store } from "./store.js";

const MAX_CREDENTIALS = 100;
const MAX_CONTAINER_BYTES = 32 * 1024 * 1024;

const contents = z.strictObject({
  version: z.literal(1),
  credentials: z.array(z.strictObject({ sdJwt: z.string(), holderKey: z.string() })),
});
export type StoredCredential = z.infer<typeof contents>["credentials"][number];

export interface VaultSettings {
  name: string;
  unlockSeconds: number;
  allowsPasskeys: boolean;
  store: Store;
}

export class Vault {
  readonly #client: Client;
  readonly #wallet: Wallet;
  readonly #settings: VaultSettings;
  readonly #record: string;
  readonly #access = new Serial();
  #keys: VaultKeys | undefined;

  constructor(client: Client, wallet: Wallet, settings: VaultSettings) {
    this.#client = client;
    this.#wallet = wallet;
    this.#settings = settings;
    this.#record = `container.${settings.name}`;
  }

  /** The credentials, oldest first. Asks the owner to unlock the vault if it is locked. */
  async read(progress: Progress): Promise<StoredCredential[]> {
    await this.#unlock(progress);
    return this.#access.run(async () => this.#load(await this.#currentHash()));
  }

  async expectRoom(progress: Progress, wanted: number): Promise<void> {
    checkCount((await this.read(progress)).length + wanted);
  }

  /** Does nothing if the vault has this credential already. */
  async add(progress: Progress, credential: StoredCredential): Promise<void> {
    await this.#unlock(progress);
    await this.#access.run(async () => {
      const previous = await this.#currentHash();
      const credentials = await this.#load(previous);
      if (credentials.some((it) => it.sdJwt === credential.sdJwt)) return;
      checkCount(credentials.push(credential));
      await this.#save(credentials);
      // An old container that stays behind does no harm.
      if (previous) await this.#settings.store.delete(this.#nameOf(previous)).catch(() => {});
    });
  }

  async #load(hash: string | undefined): Promise<StoredCredential[]> {
    if (hash === undefined) return [];
    const container = await this.#settings.store.get(this.#nameOf(hash), MAX_CONTAINER_BYTES);
    if (!container || sha256(container) !== hash) {
      const message = "the store has lost or altered the vault's current container; restore it";
      throw upstream("container", message);
    }
    const text = Buffer.from(this.#unlockedKeys().decrypt(container)).toString();
    const stored = contents.safeParse(parseJson(text));
    if (!stored.success) {
      throw upstream("container", "the vault's contents are in a format that this server lacks");
    }
    // Destroying a holder key is how the owner removes a credential.
    const keys = new Set((await this.#wallet.listHolderKeys()).keys.map((it) => it.thumbprint));
    return stored.data.credentials.filter((it) => keys.has(it.holderKey));
  }

  /** The container is durable before the record names it, so a crash leaves the old or the new. */
  async #save(credentials: StoredCredential[]): Promise<void> {
    const plain = Buffer.from(JSON.stringify({ version: 1, credentials }));
    const container = this.#unlockedKeys().encrypt(plain);
    const hash = sha256(container);
    await this.#settings.store.put(this.#nameOf(hash), container);
    this.#unasked(await this.#wallet.putRecord({ name: this.#record, value: hash }));
  }

  async #currentHash(): Promise<string | undefined> {
    try {
      const record = this.#unasked(await this.#wallet.getRecord({ name: this.#record }));
      const hash = Buffer.from(record.value).toString().trim().toLowerCase();
      if (/^[0-9a-f]{64}$/.test(hash)) return hash;
      throw upstream("container", `the record ${this.#record} must hold a SHA-256 in hex`);
    } catch (error) {
      if (error instanceof Refused && error.code === "NOT_FOUND") return undefined;
      throw error;
    }
  }

  /** An approval would outlast the lock that keeps reads and writes in order. */
  #unasked(outcome: Outcome<v1.HotRecord>): v1.HotRecord {
    if (outcome.done) return outcome.value;
    throw denied("record", `the policy must permit the record ${this.#record} with no step-up`);
  }

  #nameOf(hash: string): string {
    return `${this.#wallet.id}.${hash}`;
  }

  #unlockedKeys(): VaultKeys {
    if (this.#keys) return this.#keys;
    throw vaultLocked("locked", "the vault has just locked itself; repeat the request");
  }

  async #unlock(progress: Progress): Promise<void> {
    if (this.#keys) return;
    const keys = await this.#release(progress).catch((error: unknown) => {
      const isDeclined = error instanceof PwmaError && error.data.rule === "declined";
      throw isDeclined ? vaultLocked("declined", "the owner declined to unlock the vault") : error;
    });
    this.#keys = keys;
    const lock = (): void => {
      if (this.#keys === keys) this.#keys = undefined;
      keys.wipe();
    };
    setTimeout(lock, this.#settings.unlockSeconds * 1000).unref();
  }

  /** The first use in a wallet also enrols this server's recipient key, and makes the vault. */
  async #release(progress: Progress): Promise<VaultKeys> {
    const { name, allowsPasskeys } = this.#settings;
    const recipient = this.#client.recipient();
    const found = await this.#client.getWallet({
      key: { case: "walletId", value: this.#wallet.id },
    });
    const enrolled = found.wallet?.recipients.find((it) => it.name === recipient.name);
    if (enrolled && enrolled.thumbprint !== recipient.key.thumbprint) {
      const message = `the wallet's recipient ${recipient.name} has another key than this server`;
      throw vaultLocked("recipient", `${message}; the operator picks another recipient.name`);
    }
    if (!enrolled) {
      const request = { name: recipient.name, jwk: recipient.key.publicJwk };
      await progress.approved("recipient", () => this.#wallet.addRecipient(request));
    }
    if (!found.wallet?.vaults.some((it) => it.name === name)) {
      const { PASSKEY_RELEASE, HAPP_RELEASE } = v1.VaultProfile;
      const profile = allowsPasskeys ? PASSKEY_RELEASE : HAPP_RELEASE;
      await progress
        .approved("vault", () => this.#wallet.createVault({ name, profile }))
        .catch((error: unknown) => {
          if (!(error instanceof Refused && error.code === "ALREADY_EXISTS")) throw error;
        });
    }
    // Its request id is random. Under a stable one, KCS would release the key again unasked.
    const request = { name, recipient: recipient.name };
    const released = await progress.approved("unlock", () => this.#wallet.unlockVault(request));
    return recipient.key.open(released);
  }
}

function checkCount(count: number): void {
  if (count > MAX_CREDENTIALS) {
    const message = `a vault holds ${MAX_CREDENTIALS} credentials; the owner must remove some`;
    throw denied("vault_full", message);
  }
}

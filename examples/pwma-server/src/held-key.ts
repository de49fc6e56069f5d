import { v1, type Wallet } from "kcs-client";
import type { Progress } from "./requests.js";
import { Serial } from "./serial.js";

/**
 * The key that KCS holds for one agent. A registration that fails leaves its key for the next,
 * or else an agent could use up the quota of keys that it shares with the wallet's others.
 */
export class HeldKey {
  readonly #agentId: string;
  readonly #wallet: Wallet;
  readonly #access = new Serial();
  #lastMade: string | undefined;

  constructor(agentId: string, wallet: Wallet) {
    this.#agentId = agentId;
    this.#wallet = wallet;
  }

  thumbprint(progress: Progress): Promise<string> {
    return this.#access.run(async () => {
      const { agents } = await this.#wallet.listAgents();
      const known = agents.find((it) => it.id === this.#agentId);
      if (known) return known.thumbprint;
      if (this.#lastMade && (await this.#isActive(this.#lastMade))) return this.#lastMade;
      const made = await progress.approved("key", () =>
        this.#wallet.createAgentKey({}, { requestId: `${progress.id}.key` }),
      );
      this.#lastMade = made.value.thumbprint;
      return this.#lastMade;
    });
  }

  /** Revoking the agent disables its key. */
  async #isActive(thumbprint: string): Promise<boolean> {
    let pageToken = "";
    do {
      const page = await this.#wallet.listAgentKeys({ pageSize: 200, pageToken });
      const key = page.keys.find((it) => it.thumbprint === thumbprint);
      if (key) return key.state === v1.AgentKeyState.ACTIVE;
      pageToken = page.nextPageToken;
    } while (pageToken !== "");
    return false;
  }
}

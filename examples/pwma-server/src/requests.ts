// What makes a retry safe. Each attempt runs a request from the top, and skips the steps that an
// earlier attempt finished.

import { type Done, type Outcome, Refused, type StepUp } from "kcs-client";
import { badRequest, denied, isTurnedAway, upstream } from "./errors.js";
import { canonical, sha256 } from "./json.js";
import type { Artifact } from "./results.js";
import { Serial } from "./serial.js";
import { Approvals, type Approvers, type Preferences } from "./step-up.js";

/** As long as KCS remembers a request id. */
const KEEP_MILLISECONDS = 15 * 60 * 1000;
const MAX_REQUESTS = 1000;
const MAX_CALLS_AT_ONCE = 16;

/** Why KCS rejects an approval that came too late, which a new challenge can mend. */
const STALE = new Set(["ticket", "expired", "too_old", "intent_expired"]);

interface Entry {
  contentHash: string;
  progress: Progress;
  attempts: Serial;
  running: number;
  expiry?: NodeJS.Timeout;
}

/** One agent's recent requests. */
export class Requests {
  readonly #agentId: string;
  readonly #approvers: Approvers;
  readonly #entries = new Map<string, Entry>();
  #calls = 0;

  constructor(agentId: string, approvers: Approvers) {
    this.#agentId = agentId;
    this.#approvers = approvers;
  }

  /** A call goes on after its connection ends, so the limit on connections does not bound these. */
  async admit<T>(call: () => Promise<T>): Promise<T> {
    if (this.#calls >= MAX_CALLS_AT_ONCE) {
      throw denied("rate", `an agent may make ${MAX_CALLS_AT_ONCE} calls at once; wait for one`);
    }
    this.#calls += 1;
    try {
      return await call();
    } finally {
      this.#calls -= 1;
    }
  }

  /** Makes one attempt at a request. Without a `requestId`, its content identifies it. */
  async attempt<T>(
    request: { requestId?: string; content: unknown; preferences: Preferences },
    run: (progress: Progress) => Promise<T>,
  ): Promise<T> {
    const contentHash = sha256(canonical(request.content));
    const id = sha256(canonical([this.#agentId, request.requestId ?? { contentHash }]));
    const entry = this.#entry(id, contentHash);
    clearTimeout(entry.expiry);
    entry.running += 1;
    try {
      return await entry.attempts.run(() => {
        entry.progress.preferences = request.preferences;
        return run(entry.progress);
      });
    } finally {
      entry.running -= 1;
      if (entry.running === 0) this.#rest(id, entry);
    }
  }

  /** What a recent request left for `aaif.pwma.get`. */
  artifact(ref: string): Artifact | undefined {
    for (const { progress } of this.#entries.values()) {
      if (progress.artifacts.has(ref)) return progress.artifacts.get(ref);
    }
    return undefined;
  }

  #entry(id: string, contentHash: string): Entry {
    const known = this.#entries.get(id);
    if (known && known.contentHash !== contentHash) {
      throw badRequest("requestId", "this requestId belongs to another request; use a new one");
    }
    if (known) return known;
    if (this.#entries.size >= MAX_REQUESTS) {
      throw denied("rate", `an agent may make ${MAX_REQUESTS} requests in 15 minutes; wait`);
    }
    const progress = new Progress(id, this.#approvers);
    const entry = { contentHash, progress, attempts: new Serial(), running: 0 };
    this.#entries.set(id, entry);
    return entry;
  }

  #rest(id: string, entry: Entry): void {
    const forget = (): boolean => this.#entries.delete(id);
    if (entry.progress.isEmpty) forget();
    else entry.expiry = setTimeout(forget, KEEP_MILLISECONDS).unref();
  }
}

/** How far one request has come. A step's name stands for one type of value. */
export class Progress {
  /** The same for the same agent and `requestId`, also after a restart. */
  readonly id: string;
  readonly artifacts = new Map<string, Artifact>();
  preferences: Preferences = {};
  readonly #approvers: Approvers;
  readonly #finished = new Map<string, unknown>();
  readonly #waiting = new Map<string, { stepUp: StepUp<unknown>; approvals: Approvals }>();

  constructor(id: string, approvers: Approvers) {
    this.id = id;
    this.#approvers = approvers;
  }

  get isEmpty(): boolean {
    return this.#finished.size === 0 && this.#waiting.size === 0;
  }

  /** Runs a step, unless it has succeeded before. */
  async once<T>(step: string, run: () => Promise<T>): Promise<T> {
    if (!this.#finished.has(step)) this.#finished.set(step, await run());
    return this.#finished.get(step) as T;
  }

  /** Like `once`, and then drops all other steps, whose values may be personal. */
  conclude<T>(run: () => Promise<T>): Promise<T> {
    return this.once("conclusion", async () => {
      const conclusion = await run();
      this.#finished.clear();
      this.#waiting.clear();
      return conclusion;
    });
  }

  forget(step: string): void {
    this.#finished.delete(step);
  }

  /** Drops the challenges that wait for any other step. */
  waitOnlyFor(step: string): void {
    for (const other of this.#waiting.keys()) {
      if (other !== step) this.#waiting.delete(other);
    }
  }

  /** Makes a KCS call. While it awaits approval, this throws the elicitation. */
  async approved<T>(step: string, call: () => Promise<Outcome<T>>): Promise<Done<T>> {
    if (this.#waiting.get(step)?.approvals.isExpired) this.#waiting.delete(step);
    let outcome = (await this.#resume<T>(step)) ?? (await call());
    if (!outcome.done) {
      const approvals = new Approvals(outcome.challenge, this.#approvers);
      this.#waiting.set(step, { stepUp: outcome, approvals });
      // Only a provider that needs no interaction answers at the first asking.
      outcome = (await this.#resume<T>(step)) ?? outcome;
    }
    if (!outcome.done) throw upstream("stale", "the approval came too late; repeat the request");
    return outcome;
  }

  /** Gives nothing if the step has no challenge, or needs a new one. */
  async #resume<T>(step: string): Promise<Outcome<T> | undefined> {
    const waiting = this.#waiting.get(step);
    if (!waiting) return undefined;
    const evidence = await waiting.approvals.collect(this.preferences);
    try {
      const outcome = await waiting.stepUp.resume(...evidence);
      this.#waiting.delete(step);
      return outcome as Outcome<T>;
    } catch (error) {
      // After an outage the evidence is still good.
      if (!(error instanceof Refused) || isTurnedAway(error)) throw error;
      this.#waiting.delete(step);
      if (error.code === "APPROVAL_REJECTED" && STALE.has(error.rule)) return undefined;
      throw error;
    }
  }
}

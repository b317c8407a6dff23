import { setTimeout as sleep } from "node:timers/promises";
import { InstallerError } from "../core/errors.ts";
import type { Host } from "../system/exec/host.ts";
import { Transient } from "./failures.ts";

const FIRST_PAUSE = 0.25;
const LONGEST_PAUSE = 30;
const LONGEST_RETRY_AFTER = 600;

/** Counts the failures in a row of one transfer, and waits between them. */
export class Retries {
  readonly #host: Host;
  readonly #most: () => number;
  #failures = 0;

  constructor(host: Host, most: () => number) {
    this.#host = host;
    this.#most = most;
  }

  /** The transfer got further, so earlier failures no longer count. */
  reset(): void {
    this.#failures = 0;
  }

  /** Resolves when it is time for the next try, or throws. */
  async after(error: unknown, signal: AbortSignal): Promise<void> {
    signal.throwIfAborted();
    if (!(error instanceof Transient)) {
      throw error;
    }
    const { category, message, hint, waitSeconds = 0 } = error;
    const giveUp = (why: string): InstallerError =>
      new InstallerError(category, `${message}${why}`, { hint, cause: error });
    if (waitSeconds > LONGEST_RETRY_AFTER) {
      throw giveUp(`; it asks to wait ${Math.ceil(waitSeconds / 60)} minutes`);
    }
    if (this.#failures >= this.#most()) {
      throw giveUp(this.#failures > 0 ? `; tried ${this.#failures + 1} times` : "");
    }
    // Unevenly, so that machines that failed together do not come back together.
    const backoff = Math.min(LONGEST_PAUSE, FIRST_PAUSE * 2 ** this.#failures++) * (1 + Math.random() / 4);
    const seconds = Math.max(waitSeconds, backoff);
    this.#host.notice(`${message}; trying again in ${seconds.toFixed(1)} s`);
    await sleep(seconds * 1000, undefined, { signal }).catch(() => signal.throwIfAborted());
  }

  async run<T>(signal: AbortSignal, action: () => Promise<T>): Promise<T> {
    for (;;) {
      try {
        return await action();
      } catch (error) {
        await this.after(error, signal);
      }
    }
  }
}

import { setTimeout as sleep } from "node:timers/promises";
import { InstallerError } from "../core/errors.ts";
import type { Host } from "../system/exec/host.ts";
import { TransientError } from "./failures.ts";

const FIRST_PAUSE_SECONDS = 0.25;
const MAX_PAUSE_SECONDS = 30;
const MAX_RETRY_AFTER_SECONDS = 600;

/** Counts one transfer's consecutive failures, and waits between attempts with exponential backoff. */
export class Retries {
  readonly #host: Host;
  /** A function, because the limit rises once the server has answered. */
  readonly #maxRetries: () => number;
  #failures = 0;

  constructor(host: Host, maxRetries: () => number) {
    this.#host = host;
    this.#maxRetries = maxRetries;
  }

  /** Call this when the transfer makes progress, so that earlier failures no longer count. */
  reset(): void {
    this.#failures = 0;
  }

  /** Waits until the next attempt is due. Throws if `error` is permanent or the retries are used up. */
  async waitOrThrow(error: unknown, signal: AbortSignal): Promise<void> {
    signal.throwIfAborted();
    if (!(error instanceof TransientError)) {
      throw error;
    }

    const { category, message, hint, waitSeconds = 0 } = error;
    const giveUp = (why: string): InstallerError =>
      new InstallerError(category, `${message}${why}`, { hint, cause: error });
    if (waitSeconds > MAX_RETRY_AFTER_SECONDS) {
      throw giveUp(`; it asks to wait ${Math.ceil(waitSeconds / 60)} minutes`);
    }
    if (this.#failures >= this.#maxRetries()) {
      throw giveUp(this.#failures > 0 ? `; tried ${this.#failures + 1} times` : "");
    }

    const backoffSeconds = Math.min(MAX_PAUSE_SECONDS, FIRST_PAUSE_SECONDS * 2 ** this.#failures);
    this.#failures++;
    // Jitter keeps machines that failed together from all retrying together.
    const jitter = 1 + Math.random() / 4;
    const seconds = Math.max(waitSeconds, backoffSeconds * jitter);
    this.#host.notice(`${message}; trying again in ${seconds.toFixed(1)} s`);
    await sleep(seconds * 1000, undefined, { signal }).catch(() => signal.throwIfAborted());
  }

  /** Repeats `action` until it succeeds, fails permanently or uses up the retries. */
  async run<T>(signal: AbortSignal, action: () => Promise<T>): Promise<T> {
    for (;;) {
      try {
        return await action();
      } catch (error) {
        await this.waitOrThrow(error, signal);
      }
    }
  }
}

import { locateError, type Problem } from "./errors.ts";

/** What must be undone, released last in, first out. */
export class CleanupStack {
  readonly #entries: { what: string; release: () => Promise<void> | void }[] = [];

  /** `what` completes "could not …". */
  defer(what: string, release: () => Promise<void> | void): void {
    this.#entries.push({ what, release });
  }

  /** Leaves everything as it is. */
  abandon(): void {
    this.#entries.length = 0;
  }

  /** Releases everything, going on past failures, and gives the failures. */
  async unwind(): Promise<Problem[]> {
    const problems: Problem[] = [];
    for (let entry = this.#entries.pop(); entry; entry = this.#entries.pop()) {
      try {
        await entry.release();
      } catch (error) {
        problems.push(...locateError(`could not ${entry.what}`, error).problems);
      }
    }
    return problems;
  }
}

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

  get depth(): number {
    return this.#entries.length;
  }

  /** Releases everything above `depth`, going on past failures, and gives the failures. */
  async unwind(depth = 0): Promise<Problem[]> {
    const problems: Problem[] = [];
    for (const entry of this.#entries.splice(depth).reverse()) {
      try {
        await entry.release();
      } catch (error) {
        problems.push(...locateError(`could not ${entry.what}`, error).problems);
      }
    }
    return problems;
  }
}

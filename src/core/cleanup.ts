import { locateError, type Problem } from "./errors.ts";

/**
 * The actions that release what a run holds, such as mounts and open volumes. They run last in, first
 * out.
 */
export class CleanupStack {
  readonly #entries: { what: string; release: () => Promise<void> | void }[] = [];

  /** Registers `release`. If it fails, the message is "could not " followed by `what`. */
  defer(what: string, release: () => Promise<void> | void): void {
    this.#entries.push({ what, release });
  }

  /** Drops all actions without running them. */
  abandon(): void {
    this.#entries.length = 0;
  }

  get depth(): number {
    return this.#entries.length;
  }

  /** Runs the actions above `depth`, continuing after a failure, and returns the failures. */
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

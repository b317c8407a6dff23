// Reads back the files that stay in the future root, while the transaction goes on building it.

import type { Placed } from "../../sources/difference/placed.ts";
import { withOtherContent } from "../../sources/difference/scrub.ts";
import type { Host } from "../../system/exec/host.ts";

export class BackgroundScrub {
  readonly #stop = new AbortController();
  readonly #differing: Promise<Placed[]>;

  /** `root` must show the filesystem alone, without what later stages mount in it. */
  constructor(host: Host, root: string, files: readonly Placed[]) {
    const signal = AbortSignal.any([host.signal, this.#stop.signal]);
    this.#differing = withOtherContent(root, files, () => true, signal);
    // An error waits for `findsDifference`.
    this.#differing.catch(() => {});
    host.cleanup.defer("stop reading the other root", () => this.stop());
  }

  /** Waits for the end. A file that a later stage has changed counts too, since that stage may have read damage. */
  async findsDifference(): Promise<boolean> {
    return (await this.#differing).length > 0;
  }

  /** Returns once no file of the root is open. */
  async stop(): Promise<void> {
    this.#stop.abort();
    await this.#differing.catch(() => {});
  }
}

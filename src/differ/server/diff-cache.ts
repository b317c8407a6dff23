import { setImmediate as nextTurn } from "node:timers/promises";
import { MiB } from "../../core/sizes.ts";
import { CHANGE_KINDS, diffReleases } from "../diff.ts";
import type { Catalogue, Release } from "./catalogue.ts";

const MAX_CACHE_BYTES = 32 * MiB;

/**
 * Computes the JSON answers to diff requests, and keeps the most recently used. A release never changes, and
 * all machines that run the same release ask for the same diff.
 */
export class DiffCache {
  readonly #catalogue: Catalogue;
  /** The least recently used comes first. */
  readonly #answers = new Map<string, Buffer>();
  #cachedBytes = 0;
  #queue = Promise.resolve();

  constructor(catalogue: Catalogue) {
    this.#catalogue = catalogue;
  }

  /** Returns undefined if the client disconnects while its request waits to be computed. */
  async answer(
    oldRelease: Release,
    newRelease: Release,
    isConnected: () => boolean,
  ): Promise<Buffer | undefined> {
    const key = `${oldRelease.id} ${newRelease.id}`;
    if (!this.#answers.has(key)) {
      // Compute one diff in each turn of the event loop. Node accepts one connection a turn, so long turns
      // starve new clients.
      this.#queue = this.#queue.then(() => nextTurn());
      await this.#queue;
      if (!isConnected()) {
        return undefined;
      }
    }

    const answer = this.#answers.get(key) ?? this.#compute(oldRelease, newRelease);
    this.#remember(key, answer);
    return answer;
  }

  #compute(oldRelease: Release, newRelease: Release): Buffer {
    const listOf = (release: Release) => ({
      packages: this.#catalogue.packages(release),
      database: this.#catalogue.packageDatabase(release),
    });
    const diff = diffReleases(listOf(oldRelease), listOf(newRelease));
    // The original Differ's README says old_version where its code says previous_version, so send both.
    const lists = CHANGE_KINDS.map((kind) => [
      kind,
      diff[kind].map((change) => ({ ...change, old_version: change.previous_version })),
    ]);
    const answer = {
      _new_digest: newRelease.digest,
      _old_digest: oldRelease.digest,
      ...Object.fromEntries(lists),
    };
    return Buffer.from(JSON.stringify(answer));
  }

  #remember(key: string, answer: Buffer): void {
    // Deleting the key first moves it to the end of the map's order.
    const wasCached = this.#answers.delete(key);
    this.#answers.set(key, answer);
    if (!wasCached) {
      this.#cachedBytes += answer.length;
    }

    for (const [oldestKey, oldest] of this.#answers) {
      if (this.#cachedBytes <= MAX_CACHE_BYTES) {
        break;
      }
      this.#answers.delete(oldestKey);
      this.#cachedBytes -= oldest.length;
    }
  }
}

// Finds damage below the filesystem, by reading back files that their stamps vouch for.

import { locate } from "../tree/roots.ts";
import { hashAll } from "./hashing.ts";
import type { Placed } from "./placed.ts";

/** Returns the files whose content is not the image's. `isStamped` ones are read from the disk, not the page cache. */
export async function withOtherContent<File extends Placed>(
  root: string,
  files: readonly File[],
  isStamped: (file: File) => boolean,
  signal: AbortSignal,
): Promise<File[]> {
  const parts = files.map((file) => ({
    location: locate(root, file.path),
    offset: 0,
    size: file.entry.size,
    bypassesCache: isStamped(file),
  }));
  const hashes = await hashAll(parts, signal);
  return files.filter(({ entry }, index) => hashes[index] !== entry.inode?.hash);
}

/**
 * Picks the files to read back. It goes on where the last scrub stopped, so that a root of any size is read whole in
 * the course of some upgrades.
 */
export class Scrub {
  readonly #start: number;
  #bytesLeft: number;
  #seen = 0;
  #lastTaken = 0;

  constructor(position: number, budgetBytes: number, rootBytes: number) {
    this.#start = budgetBytes >= rootBytes ? 0 : position;
    this.#bytesLeft = budgetBytes;
  }

  /** Ask for each file once, always in the same order. */
  takes(size: number): boolean {
    if (++this.#seen <= this.#start || this.#bytesLeft <= 0) {
      return false;
    }
    this.#bytesLeft -= size;
    this.#lastTaken = this.#seen;
    return true;
  }

  get nextPosition(): number {
    return this.#lastTaken < this.#seen ? this.#lastTaken : 0;
  }
}

import { toByteString } from "../../archive/tar/entry.ts";
import { isBelow } from "../../core/paths.ts";
import { isOutOfSpace, writeFailure } from "../../system/files/write-errors.ts";
import type { Destination, SecondRoot } from "../source.ts";

export type Location = string | Buffer;

/** The places that each path of an image is written to. Paths are byte strings that hold no symlink. */
export class Roots {
  readonly first: string;
  readonly #mountpoints: readonly string[];
  readonly #beforeAbandoning: () => Promise<void>;
  #second: SecondRoot | undefined;
  #dropped: SecondRoot | undefined;
  #used = 0;

  constructor({ root, mountpoints, secondRoot }: Destination, beforeAbandoning: () => Promise<void>) {
    this.#beforeAbandoning = beforeAbandoning;
    this.first = root;
    this.#mountpoints = mountpoints.map(toByteString);
    this.#second = secondRoot;
  }

  get second(): string | undefined {
    return this.#second?.root;
  }

  /** Whether the second root was given up, and still has to be emptied with `settle`. */
  get unsettled(): boolean {
    return this.#dropped !== undefined;
  }

  async settle(): Promise<void> {
    const dropped = this.#dropped;
    this.#dropped = undefined;
    if (!dropped) {
      return;
    }
    await this.#beforeAbandoning();
    await dropped.abandon?.();
  }

  isShared(path: string): boolean {
    return this.#mountpoints.some((mountpoint) => isBelow(path, mountpoint));
  }

  /** Where `root` has a path: in the first root, if it is shared. */
  locate(path: string, root: string = this.first): Location {
    const base = root === this.first || this.isShared(path) ? this.first : root;
    return /[\x80-\xff]/.test(path)
      ? Buffer.concat([Buffer.from(base), Buffer.from(path, "latin1")])
      : base + path;
  }

  /** Does the same in each root that holds `path`. */
  each(path: string, action: (location: Location, root: string) => void): void {
    for (const root of this.#second && !this.isShared(path)
      ? [this.first, this.#second.root]
      : [this.first]) {
      const location = this.locate(path, root);
      try {
        action(location, root);
      } catch (error) {
        if (!this.forgive(root, error)) {
          throw writeFailure(location.toString(), error);
        }
      }
    }
  }

  /** Gives up the second root, if the error is that it is full and the install can do without it. */
  forgive(root: string, error: unknown): boolean {
    return root === this.#second?.root && isOutOfSpace(error) && this.#drop();
  }

  /** Counts bytes that are about to be written at `path` against the second root's budget. */
  charge(path: string, bytes: number): void {
    if (!this.#second || this.isShared(path)) {
      return;
    }
    this.#used += bytes;
    if (this.#used > this.#second.budget) {
      this.#drop();
    }
  }

  #drop(): boolean {
    if (!this.#second?.abandon) {
      return false;
    }
    this.#dropped = this.#second;
    this.#second = undefined;
    return true;
  }
}

// How much room an image takes, and on which of the new system's filesystems.

import { isWithin } from "../core/paths.ts";

/** In bytes: what is certainly needed, and what probably is. */
export interface SpaceNeeded {
  least: number;
  likely: number;
}

export interface Measurement {
  readonly byMountpoint: ReadonlyMap<string, SpaceNeeded>;
  /** The bytes that are certainly needed in total, on whichever mountpoints. */
  readonly least: number;
}

/** Returns the deepest mountpoint that holds `path`, or `/`. */
export function mountpointOf(path: string, mountpoints: readonly string[]): string {
  return mountpoints.reduce(
    (deepest, other) => (isWithin(path, other) && other.length > deepest.length ? other : deepest),
    "/",
  );
}

const BLOCK_BYTES = 4096;

const METADATA_BYTES = 1024;

/** Estimates the disk space of an entry with this much data: whole blocks, plus its metadata. */
export function footprint(bytes: number): number {
  return Math.ceil(bytes / BLOCK_BYTES) * BLOCK_BYTES + METADATA_BYTES;
}

/** A tally for `/` and for each mountpoint, at zero. */
export function noSpaceNeeded(mountpoints: readonly string[]): Map<string, SpaceNeeded> {
  return new Map(["/", ...mountpoints].map((target) => [target, { least: 0, likely: 0 }]));
}

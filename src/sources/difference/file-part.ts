import { createHash } from "node:crypto";
import { constants, lstatSync } from "node:fs";
import { codeOf } from "../../core/errors.ts";
import { blocksOf, uncachedBlocksOf } from "../../system/files/ranges.ts";

/** Some bytes of a file on this machine. */
export interface FilePart {
  /** A Buffer arrives in another thread as a Uint8Array. */
  readonly location: string | Uint8Array;
  readonly offset: number;
  readonly size: number;
  /** For a whole file that is read only to check the disk, and would push others out of the page cache. */
  readonly bypassesCache?: boolean;
}

/** Yields less if the file is too short, and nothing if it is not a regular one. The next read reuses a chunk. */
export function* chunksOf({ location, offset, size, bypassesCache }: FilePart): Generator<Buffer> {
  const path = typeof location === "string" ? location : Buffer.from(location);
  if (lstatSync(path, { throwIfNoEntry: false })?.isFile()) {
    const flags = constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NOATIME;
    yield* bypassesCache ? uncachedBlocksOf(path, size, flags) : blocksOf(path, offset, size, flags);
  }
}

/** The hash as a listing has it. Undefined if a read fails, as it does on a damaged disk. */
export function hashOf(part: FilePart): string | undefined {
  const hash = createHash("sha256");
  try {
    for (const bytes of chunksOf(part)) {
      hash.update(bytes);
    }
  } catch (error) {
    if (codeOf(error) === undefined) {
      throw error;
    }
    // Not every filesystem can be read past the cache.
    return part.bypassesCache ? hashOf({ ...part, bypassesCache: false }) : undefined;
  }
  return hash.digest("base64");
}

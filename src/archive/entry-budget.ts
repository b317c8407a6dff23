import { InstallerError } from "../core/errors.ts";
import { formatBytes, MiB } from "../core/sizes.ts";
import { showName, type TarEntry } from "./tar/entry.ts";
import { MAX_PATH } from "./tar/reader.ts";

const MAX_ENTRIES = 1_000_000;
/** In memory, a folder takes about twice as much as another entry. */
const MAX_FOLDERS = 250_000;
const MAX_TEXT_BYTES = 96 * MiB;
/** About what is kept for each extended attribute and each part of a sparse file, besides its text. */
const ITEM_BYTES = 32;

/** Bounds the time and memory of listing an image or an archive, whose folders may be corrupt and form a loop. */
export class EntryBudget {
  #entries = 0;
  #folders = 0;
  #textBytes = 0;

  count(path: string): void {
    if (path.length > MAX_PATH) {
      throw new InstallerError("content", `the path ${showName(path)} is longer than ${MAX_PATH} bytes`);
    }
    if (++this.#entries > MAX_ENTRIES) {
      throw pastLimit(`${MAX_ENTRIES} entries`);
    }
    this.countText(path.length);
  }

  /** As `count`, for a tree that keeps a table for each folder. */
  countFolder(path: string): void {
    this.count(path);
    if (++this.#folders > MAX_FOLDERS) {
      throw pastLimit(`${MAX_FOLDERS} folders`);
    }
  }

  /** For other text that is kept, such as a symlink's target. */
  countText(bytes: number): void {
    this.#textBytes += bytes;
    if (this.#textBytes > MAX_TEXT_BYTES) {
      throw pastLimit(`${formatBytes(MAX_TEXT_BYTES)} in its paths, link targets and attributes`);
    }
  }
}

/** The size of what an entry has besides its path and its fixed fields. */
export function detailBytes({ linkTarget, xattrs, segments }: TarEntry): number {
  let bytes = linkTarget.length + Math.max(segments.length - 1, 0) * ITEM_BYTES;
  for (const [name, value] of xattrs ?? []) {
    bytes += name.length + value.length + ITEM_BYTES;
  }
  return bytes;
}

function pastLimit(limit: string): InstallerError {
  return new InstallerError("content", `it is past the limit of ${limit}`, {
    hint: "pack large collections of small files into archives, or add them after the install",
  });
}

// The index of a compressed file. The file is divided into logical clusters of one size, with an entry for each. An
// entry is a "head" if an extent begins in its cluster. The entry after a head may give that extent's stored size.

import { InstallerError } from "../../core/errors.ts";
import { corruptImage, type ImageFile } from "../image-file.ts";

/** By the two type bits of an entry. */
const ENTRY_TYPES = ["plain", "first compression", undefined, "second compression"] as const;

export interface Head {
  readonly type: NonNullable<(typeof ENTRY_TYPES)[number]>;
  /** Where the extent begins in the file. */
  readonly start: number;
  /** The first block of its stored data, and how many there are. */
  readonly block: number;
  blocks: number;
}

export interface ClusterIndex {
  readonly file: ImageFile;
  readonly offset: number;
  readonly clusterBytes: number;
  readonly fileBytes: number;
  readonly hasTwoByteEntries: boolean;
  /** Whether an extent may be stored in several blocks. */
  readonly hasBigClusters: boolean;
}

/** The heads in order, and the offset in the image at which the index ends. */
interface Heads {
  readonly heads: Head[];
  readonly end: number;
}

/** Marks the value of an entry that is no head as the number of stored blocks. */
const BLOCK_COUNT_FLAG = 1 << 11;
const FULL_ENTRY_BYTES = 8;
const FULL_INDEX_PADDING = 8;

export function readFullIndex({ file, offset, clusterBytes, fileBytes }: ClusterIndex): Heads {
  const count = Math.ceil(fileBytes / clusterBytes);
  const table = file.read(offset + FULL_INDEX_PADDING, count * FULL_ENTRY_BYTES);
  const heads: Head[] = [];
  for (let cluster = 0; cluster < count; cluster++) {
    const entry = table.subarray(cluster * FULL_ENTRY_BYTES);
    const type = ENTRY_TYPES[entry.readUInt16LE(0) & 3];
    if (type) {
      const start = cluster * clusterBytes + entry.readUInt16LE(2);
      addHead(heads, { type, start, block: entry.readUInt32LE(4), blocks: 1 });
    } else {
      applyBlockCount(heads, entry.readUInt16LE(4));
    }
  }
  return { heads, end: offset + FULL_INDEX_PADDING + table.length };
}

/** A compact index is a series of packs: a few entries as bit fields, and then the block that they count from. */
const SMALL_PACK = { entries: 2, bytes: 8, entryBits: 16 };
const LARGE_PACK = { entries: 16, bytes: 32, entryBits: 14 };
const MIN_VALUE_BITS = 12;

export function readCompactIndex(index: ClusterIndex): Heads {
  const { file, clusterBytes, hasBigClusters } = index;
  const count = Math.ceil(index.fileBytes / clusterBytes);
  const valueBits = Math.max(Math.log2(clusterBytes), MIN_VALUE_BITS);
  const heads: Head[] = [];
  let { offset } = index;

  for (let first = 0; first < count; ) {
    // Small packs fill the space before the first aligned offset, and take the entries that are left at the end.
    const fitsLarge = offset % LARGE_PACK.bytes === 0 && count - first >= LARGE_PACK.entries;
    const { entries, bytes, entryBits } = index.hasTwoByteEntries && fitsLarge ? LARGE_PACK : SMALL_PACK;
    const pack = file.read(offset, bytes);
    let block = pack.readUInt32LE(bytes - 4) + (hasBigClusters ? 0 : 1);

    for (let position = 0; position < Math.min(entries, count - first); position++) {
      const bit = position * entryBits;
      const entry = pack.readUInt32LE(bit >> 3) >>> (bit & 7);
      const value = entry & (2 ** valueBits - 1);
      const type = ENTRY_TYPES[(entry >>> valueBits) & 3];
      if (type) {
        addHead(heads, { type, start: (first + position) * clusterBytes + value, block: block++, blocks: 1 });
      } else if (hasBigClusters && applyBlockCount(heads, value)) {
        // A head in this same pack has counted one of the blocks already.
        block += (value ^ BLOCK_COUNT_FLAG) - (position > 0 ? 1 : 0);
      }
    }
    first += entries;
    offset += bytes;
  }
  return { heads, end: offset };
}

/** Bounds the memory of one file's map. */
const MAX_EXTENTS = 2_000_000;

export function checkExtentCount(count: number): void {
  if (count > MAX_EXTENTS) {
    throw new InstallerError("content", `a file to be read is past the limit of ${MAX_EXTENTS} extents`);
  }
}

function addHead(heads: Head[], head: Head): void {
  if (head.start <= (heads.at(-1)?.start ?? -1)) {
    throw corruptImage("the extents of a compressed file are out of order");
  }
  checkExtentCount(heads.push(head));
}

/** Returns whether the value is a block count. */
function applyBlockCount(heads: readonly Head[], value: number): boolean {
  const head = heads.at(-1);
  if (!head || !(value & BLOCK_COUNT_FLAG)) {
    return false;
  }
  head.blocks = value ^ BLOCK_COUNT_FLAG;
  return true;
}

// Where the data of an inode is.

import { corruptImage, readUInt64 } from "../image-file.ts";
import {
  type ClusterIndex,
  checkExtentCount,
  type Head,
  readCompactIndex,
  readFullIndex,
} from "./cluster-index.ts";
import { type Compression, compressionNumbered } from "./compressions.ts";
import { alignUp, type Inode } from "./inode.ts";
import type { Superblock } from "./superblock.ts";

/** A run of a file's data. It begins at `start` in the file, and ends where the next one begins. */
export type Extent = { readonly start: number } & (
  | { readonly kind: "hole" }
  | { readonly kind: "plain"; readonly offset: number }
  /** `offset` is in the packed inode. */
  | { readonly kind: "fragment"; readonly offset: number }
  /** Plain data that is rotated, so that each byte has the same place in its block as it has in the file. */
  | { readonly kind: "interlaced"; readonly offset: number; readonly bytes: number }
  | { readonly kind: "compressed"; readonly offset: number; readonly bytes: number; readonly by: Compression }
);

const NO_BLOCK = 0xffffffff;

const CHUNK_BITS_MASK = 0x1f;
const HAS_CHUNK_INDEXES = 0x20;

const MAP_HEADER_BYTES = 8;
// Flags in the header of a compressed file's map.
const TWO_BYTE_ENTRIES = 0x1;
const BIG_CLUSTERS = 0x2;
const INLINE_TAIL = 0x8;
const INTERLACED = 0x10;
const FRAGMENT_TAIL = 0x20;
/** In the header's last byte. The rest of the header is then the fragment's offset. */
const WHOLE_FILE_FRAGMENT = 0x80;

export function extentsOf(superblock: Superblock, inode: Inode): Extent[] {
  const { blockBytes } = superblock;
  const blocks: Extent = { kind: "plain", start: 0, offset: inode.dataField * blockBytes };
  switch (inode.layout) {
    case "plain":
      return [inode.dataField === NO_BLOCK ? { kind: "hole", start: 0 } : blocks];
    case "inline tail":
      return [
        blocks,
        { kind: "plain", start: alignUp(inode.size, blockBytes) - blockBytes, offset: inode.end },
      ];
    case "chunks":
      return chunkExtents(superblock, inode);
    default:
      return compressedExtents(superblock, inode);
  }
}

function chunkExtents({ file, blockBytes }: Superblock, { dataField, size, end }: Inode): Extent[] {
  const chunkBytes = blockBytes * 2 ** (dataField & CHUNK_BITS_MASK);
  const entryBytes = dataField & HAS_CHUNK_INDEXES ? 8 : 4;
  const length = Math.ceil(size / chunkBytes);
  checkExtentCount(length);
  const table = file.read(alignUp(end, entryBytes), length * entryBytes);
  return Array.from({ length }, (_, index): Extent => {
    // Both forms of an entry end with the block.
    const block = table.readUInt32LE((index + 1) * entryBytes - 4);
    const start = index * chunkBytes;
    return block === NO_BLOCK
      ? { kind: "hole", start }
      : { kind: "plain", start, offset: block * blockBytes };
  });
}

function compressedExtents(superblock: Superblock, inode: Inode): Extent[] {
  const headerOffset = alignUp(inode.end, MAP_HEADER_BYTES);
  const header = superblock.file.read(headerOffset, MAP_HEADER_BYTES);
  const clusterBits = header.readUInt8(7);
  if (clusterBits & WHOLE_FILE_FRAGMENT) {
    header.writeUInt8(clusterBits ^ WHOLE_FILE_FRAGMENT, 7);
    return [{ kind: "fragment", start: 0, offset: readUInt64(header, 0) }];
  }

  const flags = header.readUInt16LE(4);
  const isCompact = inode.layout === "compressed compactly";
  const index: ClusterIndex = {
    file: superblock.file,
    offset: headerOffset + MAP_HEADER_BYTES,
    clusterBytes: superblock.blockBytes * 2 ** (clusterBits & 7),
    fileBytes: inode.size,
    hasTwoByteEntries: (flags & TWO_BYTE_ENTRIES) !== 0,
    hasBigClusters: (flags & BIG_CLUSTERS) !== 0,
  };
  const { heads, end } = isCompact ? readCompactIndex(index) : readFullIndex(index);
  // A last head may only mark the end of the file.
  const dataHeads = heads.filter(({ start }) => start < inode.size);
  const tail = dataHeads.pop();
  if (!tail || heads[0]?.start !== 0) {
    throw corruptImage("a compressed file has no first extent");
  }

  const { blockBytes } = superblock;
  const inBlocks = (head: Head): Extent =>
    extentAt(header, head, head.block * blockBytes, head.blocks * blockBytes);
  const extents = dataHeads.map(inBlocks);
  if (flags & INLINE_TAIL) {
    extents.push(extentAt(header, tail, end, header.readUInt16LE(2)));
  } else if (flags & FRAGMENT_TAIL) {
    // A full index keeps the upper half of the offset in place of the block.
    const offset = header.readUInt32LE(0) + (isCompact ? 0 : tail.block * 2 ** 32);
    extents.push({ kind: "fragment", start: tail.start, offset });
  } else {
    extents.push(inBlocks(tail));
  }
  return extents;
}

function extentAt(header: Buffer, { start, type }: Head, offset: number, bytes: number): Extent {
  if (type === "plain") {
    const isInterlaced = (header.readUInt16LE(4) & INTERLACED) !== 0;
    return isInterlaced ? { kind: "interlaced", start, offset, bytes } : { kind: "plain", start, offset };
  }
  const compressions = header.readUInt8(6);
  const number = type === "first compression" ? compressions & 0xf : compressions >> 4;
  return { kind: "compressed", start, offset, bytes, by: compressionNumbered(number) };
}

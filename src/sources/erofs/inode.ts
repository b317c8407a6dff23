import { constants } from "node:fs";
import { corruptImage, readUInt64 } from "../image-file.ts";
import type { FileInfo } from "../index/system-files.ts";
import type { Superblock } from "./superblock.ts";

/** How an inode's data is stored, in the order of the format's numbers. */
const LAYOUTS = ["plain", "compressed", "inline tail", "compressed compactly", "chunks"] as const;

export interface Inode extends Omit<FileInfo, "target"> {
  readonly layout: (typeof LAYOUTS)[number];
  /** The first block of plain data, or the format of the chunks. */
  readonly dataField: number;
  /** Where the inode and its extended attributes end. Inline data or the map of the data follows. */
  readonly end: number;
}

/** An inode takes one slot in its compact form, and two in its extended form. Its number is that of its slot. */
const SLOT_BYTES = 32;
const XATTR_HEADER_BYTES = 12;
const XATTR_WORD_BYTES = 4;

const TYPES = new Map<number, FileInfo["type"]>([
  [constants.S_IFREG, "file"],
  [constants.S_IFDIR, "directory"],
  [constants.S_IFLNK, "symlink"],
  [constants.S_IFCHR, "special"],
  [constants.S_IFBLK, "special"],
  [constants.S_IFIFO, "special"],
  [constants.S_IFSOCK, "special"],
]);

export function readInode({ file, inodesOffset }: Superblock, number: number): Inode {
  const offset = inodesOffset + number * SLOT_BYTES;
  const firstSlot = file.read(offset, SLOT_BYTES);
  const format = firstSlot.readUInt16LE(0);
  const xattrWords = firstSlot.readUInt16LE(2);
  const mode = firstSlot.readUInt16LE(4);
  const layout = LAYOUTS[(format >> 1) & 7];
  const type = TYPES.get(mode & constants.S_IFMT);
  if (!layout || !type) {
    throw corruptImage(`inode ${number} has an unknown type or layout`);
  }

  const isExtended = (format & 1) !== 0;
  const bytes = isExtended ? file.read(offset, 2 * SLOT_BYTES) : firstSlot;
  const xattrBytes = xattrWords === 0 ? 0 : XATTR_HEADER_BYTES + (xattrWords - 1) * XATTR_WORD_BYTES;
  return {
    type,
    layout,
    mode: mode & 0o7777,
    size: isExtended ? readUInt64(bytes, 8) : bytes.readUInt32LE(8),
    dataField: bytes.readUInt32LE(16),
    uid: isExtended ? bytes.readUInt32LE(24) : bytes.readUInt16LE(24),
    gid: isExtended ? bytes.readUInt32LE(28) : bytes.readUInt16LE(26),
    end: offset + bytes.length + xattrBytes,
  };
}

export function alignUp(offset: number, unit: number): number {
  return Math.ceil(offset / unit) * unit;
}

import { statSync } from "node:fs";
import { InstallerError, unreadable } from "../../core/errors.ts";
import { BlockDevice } from "../../system/block/device.ts";
import { readRaw } from "../../system/block/raw.ts";

export const SUPERBLOCK_BYTES = 96;
// The superblock's fields bytes_used and inode_table_start.
const BYTES_USED_OFFSET = 40;
const INODE_TABLE_START_OFFSET = 64;

/** Checks that the file is a squashfs and is not truncated. Returns how many bytes of it are file data. */
export function checkSuperblock(file: string): number {
  let superblock: Buffer;
  let size: number;
  try {
    const stats = statSync(file);
    if (!stats.isFile() && !stats.isBlockDevice()) {
      throw new InstallerError("content", "it is not a file");
    }
    superblock = readRaw(file, 0, SUPERBLOCK_BYTES);
    size = BlockDevice.find(file)?.bytes ?? stats.size;
  } catch (error) {
    throw unreadable(file, error);
  }
  return readSuperblock(superblock, size).dataBytes;
}

/** Parses and checks the first bytes of a squashfs. Truncation is noticed only if the file's `size` is known. */
export function readSuperblock(
  head: Buffer,
  size: number | undefined,
): { usedBytes: number; dataBytes: number } {
  if (head.length < SUPERBLOCK_BYTES || head.toString("latin1", 0, 4) !== "hsqs") {
    throw new InstallerError("content", "it is not a squashfs image", {
      hint: "docs/images.md lists the kinds of source, and the compressions of a tar file",
    });
  }
  const usedBytes = Math.max(Number(head.readBigUInt64LE(BYTES_USED_OFFSET)), SUPERBLOCK_BYTES);
  if (size !== undefined && size < usedBytes) {
    throw new InstallerError("content", `it is truncated: it has ${size} of its ${usedBytes} bytes`);
  }
  // The file data ends where the inode table starts.
  const inodeTableStart = Number(head.readBigUInt64LE(INODE_TABLE_START_OFFSET));
  return { usedBytes, dataBytes: Math.min(usedBytes, inodeTableStart) };
}

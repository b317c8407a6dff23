import { statSync } from "node:fs";
import { InstallerError, unreadable } from "../../core/errors.ts";
import { BlockDevice } from "../../system/block/device.ts";
import { readRaw } from "../../system/block/raw.ts";

export const SUPERBLOCK = 96;

/** Checks that the file is a squashfs and all there, and gives how many bytes of it are file data. */
export function checkSuperblock(file: string): number {
  let superblock: Buffer;
  let size: number;
  try {
    const stats = statSync(file);
    if (!stats.isFile() && !stats.isBlockDevice()) {
      throw new InstallerError("content", "it is not a file");
    }
    superblock = readRaw(file, 0, SUPERBLOCK);
    size = BlockDevice.find(file)?.bytes ?? stats.size;
  } catch (error) {
    throw unreadable(file, error);
  }
  return readSuperblock(superblock, size).dataBytes;
}

/** The same for the first bytes of a file, whose size may be unknown. */
export function readSuperblock(
  head: Buffer,
  size: number | undefined,
): { usedBytes: number; dataBytes: number } {
  if (head.length < SUPERBLOCK || head.toString("latin1", 0, 4) !== "hsqs") {
    throw new InstallerError("content", "it is not a squashfs image");
  }
  const usedBytes = Math.max(Number(head.readBigUInt64LE(40)), SUPERBLOCK);
  if (size !== undefined && size < usedBytes) {
    throw new InstallerError("content", `it is truncated: it has ${size} of its ${usedBytes} bytes`);
  }
  // The data ends where the inode table starts.
  return { usedBytes, dataBytes: Math.min(usedBytes, Number(head.readBigUInt64LE(64))) };
}

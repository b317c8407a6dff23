import { closeSync, fsyncSync, openSync, readSync, writeSync } from "node:fs";

/** Reads bytes of a device or a file. Those past its end are returned as zeros. */
export function readRaw(path: string, offset: number, length: number): Buffer {
  const bytes = Buffer.alloc(length);
  const fd = openSync(path, "r");
  try {
    readSync(fd, bytes, 0, length, offset);
  } finally {
    closeSync(fd);
  }
  return bytes;
}

/** Overwrites bytes of a device, and syncs them. */
export function writeRaw(path: string, offset: number, bytes: Buffer): void {
  const fd = openSync(path, "r+");
  try {
    writeSync(fd, bytes, 0, bytes.length, offset);
    fsyncSync(fd);
  } finally {
    closeSync(fd);
  }
}

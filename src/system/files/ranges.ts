// Reads and copies large files block by block, in little memory.

import { createHash } from "node:crypto";
import {
  closeSync,
  constants,
  ftruncateSync,
  lstatSync,
  openSync,
  readSync,
  rmSync,
  statSync,
  writeSync,
} from "node:fs";
import { KiB } from "../../core/sizes.ts";

const BLOCK_BYTES = 256 * KiB;
/** One buffer serves all calls, so a caller must be done with a block before any other is read. */
const block = Buffer.allocUnsafe(BLOCK_BYTES);

/** Each block is valid only until the next one. */
export function* blocksOf(
  file: string | Buffer,
  start: number,
  bytes: number,
  flags = constants.O_RDONLY,
): Generator<Buffer> {
  const fd = openSync(file, flags);
  try {
    for (let done = 0; done < bytes; ) {
      const length = readSync(fd, block, 0, Math.min(BLOCK_BYTES, bytes - done), start + done);
      if (length === 0) {
        return;
      }
      yield block.subarray(0, length);
      done += length;
    }
  } finally {
    closeSync(fd);
  }
}

/** TypeScript declares this only together with the DOM. */
declare const WebAssembly: { Memory: new (pages: { initial: number }) => { buffer: ArrayBuffer } };

/** O_DIRECT takes memory that starts at a page. Node has that only for WebAssembly. */
let alignedBlock: Buffer | undefined;
const WASM_PAGE_BYTES = 64 * KiB;
const ALIGNED_BLOCK_BYTES = 1024 * KiB;

/** Like `blocksOf` from a file's start, but straight from the disk. Throws EINVAL where the filesystem cannot do that. */
export function* uncachedBlocksOf(file: string | Buffer, bytes: number, flags: number): Generator<Buffer> {
  alignedBlock ??= Buffer.from(
    new WebAssembly.Memory({ initial: ALIGNED_BLOCK_BYTES / WASM_PAGE_BYTES }).buffer,
  );
  const fd = openSync(file, flags | constants.O_DIRECT);
  try {
    for (let done = 0; done < bytes; ) {
      const wanted = Math.ceil((bytes - done) / WASM_PAGE_BYTES) * WASM_PAGE_BYTES;
      const length = readSync(fd, alignedBlock, 0, Math.min(ALIGNED_BLOCK_BYTES, wanted), done);
      if (length === 0) {
        return;
      }
      yield alignedBlock.subarray(0, Math.min(length, bytes - done));
      done += length;
    }
  } finally {
    closeSync(fd);
  }
}

/** The SHA-256 of a part of a file, in base64. */
export function rangeDigest(file: string, start: number, bytes: number): string {
  const hash = createHash("sha256");
  for (const data of blocksOf(file, start, bytes)) {
    hash.update(data);
  }
  return hash.digest("base64");
}

/**
 * Makes `to` a copy of the first `bytes` of `from`, and writes only the blocks that differ. It works in place,
 * so nothing may depend on `to` meanwhile.
 */
export function updateCopy(from: string, to: string, bytes = statSync(from).size): void {
  const { mode } = statSync(from);
  const existing = lstatSync(to, { throwIfNoEntry: false });
  if (existing && !(existing.isFile() && existing.nlink === 1 && existing.mode === mode)) {
    rmSync(to, { recursive: true });
  }
  const present = Buffer.allocUnsafe(BLOCK_BYTES);
  const fd = openSync(to, constants.O_RDWR | constants.O_CREAT, mode);
  try {
    let position = 0;
    for (const wanted of blocksOf(from, 0, bytes)) {
      const length = readSync(fd, present, 0, wanted.length, position);
      let written = wanted.equals(present.subarray(0, length)) ? wanted.length : 0;
      while (written < wanted.length) {
        written += writeSync(fd, wanted, written, wanted.length - written, position + written);
      }
      position += wanted.length;
    }
    ftruncateSync(fd, position);
  } finally {
    closeSync(fd);
  }
}

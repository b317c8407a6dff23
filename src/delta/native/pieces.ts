// Splits a layer's tar into pieces, the units that a delta copies from the baseline: whole files, or chunks
// of large ones. The rules are part of the format, since the machine that applies a delta must split its
// baseline in the same way.

import { createHash, hash } from "node:crypto";
import type { ByteSource, StreamSource } from "../../archive/tar/byte-source.ts";
import { truncated } from "../../archive/tar/fields.ts";
import { readTar } from "../../archive/tar/reader.ts";
import { MiB } from "../../core/sizes.ts";

/** A file up to this size is one piece. A larger one is split into chunks. */
export const MAX_PIECE_BYTES = 32 * MiB;
/** A smaller file is no piece: shipping it takes less room than naming it. */
const MIN_PIECE_BYTES = 64;
/** A chunk ends where the top `zeroBits` bits of the rolling hash are zero. */
const CHUNK = { minBytes: MiB, maxBytes: 16 * MiB, zeroBits: 22 };
/** The table of the Gear rolling hash: a fixed pseudo-random number for each byte value. */
const GEAR = Int32Array.from({ length: 256 }, (_, byte) =>
  createHash("sha256").update(Uint8Array.of(byte)).digest().readInt32BE(),
);
const KEY_HEX_DIGITS = 16;

/**
 * A piece's key is the start of its SHA-256, a colon and its size. The rebuilt layer's digest catches a
 * collision.
 */
export const keyOf = (bytes: Buffer): string =>
  `${hash("sha256", bytes).slice(0, KEY_HEX_DIGITS)}:${bytes.length}`;
export const sizeOfKey = (key: string): number => Number(key.slice(KEY_HEX_DIGITS + 1));

export interface PieceVisitor {
  /** Asked for each file that is a single piece. If false, the file counts as other bytes. */
  wantsSize?(size: number): boolean;
  /** `bytes` is valid only during the call. */
  onPiece(bytes: Buffer, file: { readonly path: string; readonly offset: number }): void;
  /** Gets the rest of the tar: headers, padding and tiny files. */
  onOtherBytes?(bytes: Buffer): void;
}

/** Passes every byte of a tar to `visitor`, in order. */
export async function splitLayer(source: StreamSource, visitor: PieceVisitor): Promise<void> {
  const buffer = Buffer.allocUnsafeSlow(MAX_PIECE_BYTES);
  const observed = observeReads(source, visitor);

  for await (const { path, segments } of readTar(observed)) {
    const size = segments.reduce((sum, { length }) => sum + length, 0);
    const isSinglePiece = size <= MAX_PIECE_BYTES;
    if (size < MIN_PIECE_BYTES || (isSinglePiece && visitor.wantsSize?.(size) === false)) {
      continue;
    }

    // The buffer holds the file's bytes from `offset` on, between `start` and `end`.
    let start = 0;
    let end = 0;
    for (let offset = 0; offset < size; ) {
      const buffered = end - start;
      if (buffered < CHUNK.maxBytes && offset + buffered < size) {
        buffer.copyWithin(0, start, end);
        start = 0;
        end = Math.min(MAX_PIECE_BYTES, size - offset);
        await fill(source, buffer, buffered, end);
      }

      const length = isSinglePiece ? size : chunkLength(buffer, start, Math.min(end, start + CHUNK.maxBytes));
      visitor.onPiece(buffer.subarray(start, start + length), { path, offset });
      start += length;
      offset += length;
    }
  }

  // Whatever follows the tar's end marker is part of the layer too.
  await observed.skip(Number.POSITIVE_INFINITY);
}

/** Wraps `source` so that all that the tar reader reads or skips reaches the visitor as other bytes. */
function observeReads(source: StreamSource, visitor: PieceVisitor): ByteSource {
  return {
    get position() {
      return source.position;
    },
    async read(length) {
      const bytes = await source.read(length);
      visitor.onOtherBytes?.(bytes);
      return bytes;
    },
    async skip(length) {
      for (let left = length; left > 0; ) {
        const bytes = await source.readAvailable(Math.min(left, MiB));
        if (bytes.length === 0) {
          return;
        }
        visitor.onOtherBytes?.(bytes);
        left -= bytes.length;
      }
    },
  };
}

async function fill(source: StreamSource, buffer: Buffer, start: number, end: number): Promise<void> {
  for (let position = start; position < end; ) {
    const bytes = await source.readAvailable(end - position);
    if (bytes.length === 0) {
      throw truncated();
    }
    position += bytes.copy(buffer, position);
  }
}

/**
 * Content-defined chunking: a boundary depends on the bytes just before it, so later chunks survive an
 * insertion.
 */
function chunkLength(bytes: Buffer, start: number, end: number): number {
  let rollingHash = 0;
  for (let position = start + CHUNK.minBytes; position < end; position++) {
    rollingHash = ((rollingHash << 1) + (GEAR[bytes[position] as number] as number)) | 0;
    if (rollingHash >>> (32 - CHUNK.zeroBits) === 0) {
      return position + 1 - start;
    }
  }
  return end - start;
}

import { createHash, hash } from "node:crypto";
import type { ByteSource, StreamSource } from "../../archive/tar/byte-source.ts";
import { truncated } from "../../archive/tar/fields.ts";
import { readTar } from "../../archive/tar/reader.ts";
import { MiB } from "../../core/sizes.ts";

// How a layer is cut into pieces is part of the format: whoever applies a delta cuts the baseline in the same way.

/** A file up to this is one piece. */
export const LARGEST_PIECE = 32 * MiB;
/** A smaller one is cheaper to ship than to name. */
const SMALLEST_PIECE = 64;
const CHUNK = { least: MiB, most: 16 * MiB, zeroBits: 22 };
const GEAR = Int32Array.from({ length: 256 }, (_, byte) =>
  createHash("sha256").update(Uint8Array.of(byte)).digest().readInt32BE(),
);

/** A piece's name: the start of its SHA-256, and its size. The layer's own digest catches a collision. */
export const keyOf = (bytes: Buffer): string => `${hash("sha256", bytes).slice(0, 16)}:${bytes.length}`;
export const sizeOfKey = (key: string): number => Number(key.slice(17));

export interface Cutter {
  /** Whether a file of this size, which is one piece, is of interest. */
  wants?(size: number): boolean;
  /** Bytes are good only during the call. */
  piece(bytes: Buffer, file: { readonly path: string; readonly offset: number }): void;
  /** Headers, padding and tiny files. With the pieces, they are all of the tar. */
  other?(bytes: Buffer): void;
}

export async function cutLayer(source: StreamSource, cutter: Cutter): Promise<void> {
  const buffer = Buffer.allocUnsafeSlow(LARGEST_PIECE);
  const pass = async (length: number): Promise<void> => {
    for (let left = length; left > 0; ) {
      const bytes = await source.some(Math.min(left, MiB));
      if (bytes.length === 0) {
        return;
      }
      cutter.other?.(bytes);
      left -= bytes.length;
    }
  };
  const fill = async (from: number, to: number): Promise<void> => {
    for (let at = from; at < to; ) {
      const bytes = await source.some(to - at);
      if (bytes.length === 0) {
        throw truncated();
      }
      at += bytes.copy(buffer, at);
    }
  };
  const recorded: ByteSource = {
    get position() {
      return source.position;
    },
    async read(length) {
      const bytes = await source.read(length);
      cutter.other?.(bytes);
      return bytes;
    },
    skip: pass,
  };
  for await (const { path, segments } of readTar(recorded)) {
    const size = segments.reduce((sum, { length }) => sum + length, 0);
    if (size < SMALLEST_PIECE || (size <= LARGEST_PIECE && cutter.wants?.(size) === false)) {
      continue;
    }
    let [start, end] = [0, 0];
    for (let offset = 0; offset < size; ) {
      if (end - start < CHUNK.most && offset + end - start < size) {
        buffer.copyWithin(0, start, end);
        const held = end - start;
        [start, end] = [0, Math.min(LARGEST_PIECE, size - offset)];
        await fill(held, end);
      }
      const length =
        size <= LARGEST_PIECE ? size : chunkLength(buffer, start, Math.min(end, start + CHUNK.most));
      cutter.piece(buffer.subarray(start, start + length), { path, offset });
      start += length;
      offset += length;
    }
  }
  await pass(Number.POSITIVE_INFINITY);
}

/** Cuts where the content says, so that an insertion moves no later cut. */
function chunkLength(bytes: Buffer, start: number, end: number): number {
  let rolling = 0;
  for (let at = start + CHUNK.least; at < end; at++) {
    rolling = ((rolling << 1) + (GEAR[bytes[at] as number] as number)) | 0;
    if (rolling >>> (32 - CHUNK.zeroBits) === 0) {
      return at + 1 - start;
    }
  }
  return end - start;
}

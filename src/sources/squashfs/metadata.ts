// The metadata tables of a squashfs: series of blocks that each hold 8 KiB, and are compressed one by one.

import { createInflate } from "node:zlib";
import { decodeWithTool, decodeWithZlib } from "../../archive/blocks.ts";
import { decodeLz4Block } from "../../archive/lz4.ts";
import { InstallerError } from "../../core/errors.ts";
import { MiB } from "../../core/sizes.ts";
import type { Host } from "../../system/exec/host.ts";
import { checkPieceSize, corruptImage, type ImageFile } from "../image-file.ts";

const BLOCK_BYTES = 8192;
/** Several tables are in memory at once. A million inodes take about half of this. */
const MAX_TABLE_BYTES = 64 * MiB;
/** In the two bytes before a block, beside its stored length. */
const UNCOMPRESSED_FLAG = 0x8000;

/** Returns the content of consecutive blocks. */
type Decoder = (host: Host, blocks: readonly Buffer[]) => Promise<Buffer>;

function eachBlock(decode: (block: Buffer) => Promise<Buffer> | Buffer): Decoder {
  return async (_, blocks) => {
    const decoded = [];
    for (const block of blocks) {
      decoded.push(await decode(block));
    }
    return Buffer.concat(decoded);
  };
}

/** xz and zstd read one stream after another, so one process serves many blocks. */
function byTool(tool: string): Decoder {
  return (host, blocks) => decodeWithTool(host, [tool], Buffer.concat(blocks), blocks.length * BLOCK_BYTES);
}

/** By their numbers in the superblock. */
const COMPRESSIONS = new Map<number, { name: string; decode?: Decoder }>([
  [1, { name: "gzip", decode: eachBlock((block) => decodeWithZlib(createInflate(), block, BLOCK_BYTES)) }],
  [2, { name: "lzma" }],
  [3, { name: "lzo" }],
  [4, { name: "xz", decode: byTool("xz") }],
  [5, { name: "lz4", decode: eachBlock((block) => decodeLz4Block(block, BLOCK_BYTES)) }],
  [6, { name: "zstd", decode: byTool("zstd") }],
]);

export interface Table {
  readonly bytes: Buffer;
  /** The rest of the table from `offset` in the block that is stored at `block`, counted from the table's start. */
  at(block: number, offset: number): Buffer;
}

export async function readTable(
  host: Host,
  file: ImageFile,
  compression: number,
  { start, end }: { start: number; end: number },
): Promise<Table> {
  const { name = `number ${compression}`, decode } = COMPRESSIONS.get(compression) ?? {};
  if (!decode) {
    throw new InstallerError(
      "content",
      `its overlayfs attributes cannot be read, since its compression is ${name}`,
      {
        hint: "make the layer with gzip, xz, lz4 or zstd",
      },
    );
  }

  checkPieceSize(end - start, MAX_TABLE_BYTES);
  const stored = file.read(start, end - start);
  const positions = new Map<number, number>();
  const pieces = [];
  let compressed: Buffer[] = [];
  for (let offset = 0; offset < stored.length; ) {
    positions.set(offset, positions.size * BLOCK_BYTES);
    checkPieceSize(positions.size * BLOCK_BYTES, MAX_TABLE_BYTES);
    const header = stored.readUInt16LE(offset);
    const block = stored.subarray(offset + 2, offset + 2 + (header & ~UNCOMPRESSED_FLAG));
    offset += 2 + block.length;

    const isCompressed = (header & UNCOMPRESSED_FLAG) === 0;
    if (isCompressed) {
      compressed.push(block);
    }
    if (compressed.length > 0 && (!isCompressed || offset === stored.length)) {
      pieces.push(await decode(host, compressed));
      compressed = [];
    }
    if (!isCompressed) {
      pieces.push(block);
    }
  }

  const bytes = Buffer.concat(pieces);
  // Only the last block may be short.
  if (bytes.length <= (positions.size - 1) * BLOCK_BYTES) {
    throw corruptImage("a table cannot be decompressed");
  }
  return { bytes, at: (block, offset) => bytes.subarray((positions.get(block) ?? bytes.length) + offset) };
}

/** Follows a reference of 64 bits, which has a block in its upper 48, and an offset in its lower 16. */
export function follow(table: Table, holder: Buffer, offset: number): Buffer {
  return table.at(holder.readUIntLE(offset + 2, 6), holder.readUInt16LE(offset));
}

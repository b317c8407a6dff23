import { createInflateRaw } from "node:zlib";
import { decodeWithTool, decodeWithZlib } from "../../archive/blocks.ts";
import { decodeLz4Block } from "../../archive/lz4.ts";
import { InstallerError } from "../../core/errors.ts";
import { MiB } from "../../core/sizes.ts";
import { listOf } from "../../core/suggest.ts";
import type { Host } from "../../system/exec/host.ts";

export interface Compression {
  readonly name: string;
  /** Returns the first `length` bytes of a cluster, or fewer if it is corrupt. */
  decode(host: Host, cluster: Buffer, length: number): Promise<Buffer> | Buffer;
}

/** In the order of their numbers in the format. */
const COMPRESSIONS: readonly Compression[] = [
  { name: "lz4", decode: (_, cluster, length) => decodeLz4Block(cluster, length) },
  {
    name: "lzma",
    decode: (host, cluster, length) =>
      decodeWithTool(host, ["xz", "--format=lzma"], asLzmaFile(cluster, length), length),
  },
  { name: "deflate", decode: (_, cluster, length) => decodeWithZlib(createInflateRaw(), cluster, length) },
  {
    name: "zstd",
    decode: (host, cluster, length) => decodeWithTool(host, ["zstd"], cluster, length),
  },
];

export function compressionNumbered(number: number): Compression {
  const compression = COMPRESSIONS[number];
  if (!compression) {
    const known = COMPRESSIONS.map(({ name }) => name);
    throw new InstallerError("content", `it uses the unknown compression number ${number}`, {
      hint: `make it with ${listOf(known, "or")}`,
    });
  }
  return compression;
}

const MAX_LZMA_DICTIONARY_BYTES = 8 * MiB;

/**
 * EROFS uses MicroLZMA, which has no header, and keeps the negated properties in place of the stream's first byte,
 * which is always zero. xz reads the same stream behind the header of a .lzma file.
 */
function asLzmaFile(cluster: Buffer, length: number): Buffer {
  const header = Buffer.alloc(13);
  header.writeUInt8(~cluster.readUInt8(0) & 0xff, 0);
  header.writeUInt32LE(MAX_LZMA_DICTIONARY_BYTES, 1);
  header.writeBigUInt64LE(BigInt(length), 5);
  return Buffer.concat([header, Buffer.of(0), cluster.subarray(1)]);
}

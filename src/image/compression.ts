import { pipeline } from "node:stream/promises";
import { createGunzip } from "node:zlib";
import { codeOf, InstallerError, messageOf } from "../core/errors.ts";
import { MiB } from "../core/sizes.ts";
import type { Host } from "../system/host.ts";
import { hasTool } from "../system/tools.ts";

export type Compression = "gzip" | "zstd";

/** By the first bytes, since media types are often wrong about it. */
export function compressionOf(head: Buffer): Compression | undefined {
  const magic = head.toString("hex", 0, 4);
  if (magic.startsWith("1f8b08")) return "gzip";
  // A frame, or a skippable frame.
  return /^(28b52ffd|5.2a4d18)$/.test(magic) ? "zstd" : undefined;
}

/** Decompresses off the main thread, which is busy writing files. */
export function decompress(
  host: Host,
  compression: Compression | undefined,
  input: AsyncIterable<Buffer>,
): AsyncIterable<Buffer> {
  if (compression === undefined) return input;
  if (compression === "zstd")
    return throughTool(host, ["zstd", "--decompress", "--stdout", "--quiet", "--long=31"], input);
  // igzip inflates about twice as fast as zlib.
  return hasTool("igzip")
    ? throughTool(host, ["igzip", "--decompress", "--stdout"], input)
    : throughZlib(input);
}

async function* throughZlib(input: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  const gunzip = createGunzip({ chunkSize: MiB });
  // A failure of the input destroys the stream, and so surfaces below.
  pipeline(input, gunzip).catch(() => {});
  try {
    yield* gunzip;
  } catch (error) {
    throw codeOf(error)?.startsWith("Z_") ? undecodable(messageOf(error)) : error;
  }
}

async function* throughTool(
  host: Host,
  argv: readonly string[],
  input: AsyncIterable<Buffer>,
): AsyncGenerator<Buffer> {
  const tool = host.pipe(argv, { accept: "all" });
  const ended = Promise.allSettled([tool.result]);
  // The tool's status says why it stopped reading; the caller knows why the input failed.
  pipeline(input, tool.stdin).catch(() => {});
  try {
    yield* tool.stdout;
    const { status, said } = await tool.result;
    if (status !== 0) throw undecodable(said);
  } finally {
    tool.stop();
    await ended;
  }
}

function undecodable(why: string): InstallerError {
  return new InstallerError("content", `it cannot be decompressed: ${why}`);
}

import { createHash } from "node:crypto";
import { createReadStream, createWriteStream } from "node:fs";
import { Readable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { createGzip } from "node:zlib";
import { InstallerError } from "../core/errors.ts";
import { MiB } from "../core/sizes.ts";
import type { Host } from "../system/exec/host.ts";
import { hasTool } from "../system/exec/tools.ts";
import { writeFailure } from "../system/files/write-errors.ts";
import { DigestCheck, digestOf } from "./digest.ts";

/** Bytes with a digest. `read` does not check them; whoever copies a blob reads it through `checkedChunks`. */
export interface Blob {
  readonly digest: string;
  readonly size: number;
  read(): AsyncIterable<Buffer>;
  /** The blob's file, if this run wrote and hashed it. It can then be moved or linked without a check. */
  readonly verifiedPath?: string;
}

export function blobOfBytes(bytes: Buffer): Blob {
  return { digest: digestOf(bytes), size: bytes.length, read: () => Readable.from([bytes]) };
}

export function jsonBlob(value: unknown): Blob {
  return blobOfBytes(Buffer.from(JSON.stringify(value)));
}

/** Yields a blob's bytes, and throws by the end if their size or digest is wrong. `what` names it in the error. */
export async function* checkedChunks(blob: Blob, signal: AbortSignal, what?: string): AsyncGenerator<Buffer> {
  const check = new DigestCheck(blob);
  for await (const chunk of blob.read()) {
    signal.throwIfAborted();
    check.update(chunk);
    yield chunk;
  }
  check.finish(what);
}

/** Writes a new file, and returns it as a blob. */
export async function writeChunks(
  path: string,
  chunks: AsyncIterable<Buffer> | Iterable<Buffer>,
): Promise<Blob> {
  const hash = createHash("sha256");
  let size = 0;
  async function* hashed(): AsyncGenerator<Buffer> {
    for await (const chunk of chunks) {
      hash.update(chunk);
      size += chunk.length;
      // The decompressor refills its shared memory as soon as the next chunk is asked for.
      yield chunk.buffer instanceof SharedArrayBuffer ? Buffer.from(chunk) : chunk;
    }
  }
  await pipeline(hashed(), createWriteStream(path, { flags: "wx", highWaterMark: 4 * MiB })).catch(
    (error: unknown) => Promise.reject(writeFailure(path, error)),
  );
  return {
    digest: `sha256:${hash.digest("hex")}`,
    size,
    verifiedPath: path,
    read: () => createReadStream(path, { highWaterMark: MiB }),
  };
}

/** Writes a new gzip file. It favours speed over size, since the layer has already crossed the slow network. */
export async function writeGzipped(host: Host, path: string, chunks: AsyncIterable<Buffer>): Promise<Blob> {
  const igzip = hasTool("igzip") ? host.pipe(["igzip", "-1", "--no-name", "--stdout"]) : undefined;
  const zlib = createGzip({ level: 1, chunkSize: MiB });
  const written = writeChunks(path, igzip?.stdout ?? zlib);
  written.catch(() => (igzip ? igzip.stop() : zlib.destroy()));
  const [input, output, exit] = await Promise.allSettled([
    pipeline(chunks, igzip?.stdin ?? zlib),
    written,
    igzip?.result,
  ]);

  // An InstallerError from the input is the root cause. Any other error there may be only the broken pipe
  // that a full disk causes, so it comes last.
  if (input.status === "rejected" && input.reason instanceof InstallerError) {
    throw input.reason;
  }
  for (const outcome of [output, exit, input]) {
    if (outcome.status === "rejected") {
      throw outcome.reason;
    }
  }
  return written;
}

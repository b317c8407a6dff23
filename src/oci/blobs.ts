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

/** Bytes with a digest, which whoever copies them checks. */
export interface Blob {
  readonly digest: string;
  readonly size: number;
  read(): AsyncIterable<Buffer>;
  /** Set where this run made and hashed the file, which may then be moved or linked as it is. */
  readonly madeAt?: string;
}

export function blobOfBytes(bytes: Buffer): Blob {
  return { digest: digestOf(bytes), size: bytes.length, read: () => Readable.from([bytes]) };
}

/** Ends without an error only if the bytes are right. */
export async function* checkedChunks(blob: Blob, signal: AbortSignal): AsyncGenerator<Buffer> {
  const check = new DigestCheck(blob);
  for await (const chunk of blob.read()) {
    signal.throwIfAborted();
    check.update(chunk);
    yield chunk;
  }
  check.finish();
}

/** Writes a new file. A chunk may be reused once the next is asked for. */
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
      yield chunk.buffer instanceof SharedArrayBuffer ? Buffer.from(chunk) : chunk;
    }
  }
  await pipeline(hashed(), createWriteStream(path, { flags: "wx", highWaterMark: 4 * MiB })).catch(
    (error: unknown) => Promise.reject(writeFailure(path, error)),
  );
  return {
    digest: `sha256:${hash.digest("hex")}`,
    size,
    madeAt: path,
    read: () => createReadStream(path, { highWaterMark: MiB }),
  };
}

/** Quick rather than small, since the layer has already crossed the slow link. */
export async function writeGzipped(host: Host, path: string, chunks: AsyncIterable<Buffer>): Promise<Blob> {
  const tool = hasTool("igzip") ? host.pipe(["igzip", "-1", "--no-name", "--stdout"]) : undefined;
  const zlib = createGzip({ level: 1, chunkSize: MiB });
  const written = writeChunks(path, tool?.stdout ?? zlib);
  written.catch(() => (tool ? tool.stop() : zlib.destroy()));
  const [fed, ...rest] = await Promise.allSettled([
    pipeline(chunks, tool?.stdin ?? zlib),
    written,
    tool?.result,
  ]);
  // A full disk breaks the pipe, so that counts last.
  const isCause = fed.status === "rejected" && fed.reason instanceof InstallerError;
  for (const outcome of isCause ? [fed] : [...rest, fed]) {
    if (outcome.status === "rejected") {
      throw outcome.reason;
    }
  }
  return written;
}

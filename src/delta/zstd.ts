import { statSync } from "node:fs";
import { pipeline } from "node:stream/promises";
import { checkWindow, MAX_WINDOW_BYTES, startDecompression } from "../archive/decompression-tools.ts";
import type { Host } from "../system/exec/host.ts";
import { damaged } from "./model.ts";

export const ZSTD_ENV = {
  // The user's zstd settings must not change a delta's bytes.
  ZSTD_CLEVEL: undefined,
  ZSTD_NBTHREADS: undefined,
  // Transparent huge pages, from glibc 2.35. Without them a patch spends two thirds of its time on page
  // faults.
  GLIBC_TUNABLES: ["glibc.malloc.hugetlb=1", process.env.GLIBC_TUNABLES].filter(Boolean).join(":"),
};

export interface Patch {
  /** The file that the patch applies to. */
  readonly reference: string;
  /** The size of the patch itself. */
  readonly bytes: number;
}

/** About how much the new data in a patch of an uncompressed layer grows. */
const PATCH_GROWTH = 4;

/**
 * A patch's window is as large as its result. That is explained by the old file, which this machine has, and by what
 * the patch itself brings. Only a size that is merely stated explains nothing.
 */
export function maxWindowFor(referenceBytes: number, patchBytes: number): number {
  return MAX_WINDOW_BYTES + 2 * referenceBytes + PATCH_GROWTH * patchBytes;
}

/**
 * Decodes a frame, or a patch. Output beyond `maxBytes` is an error, and stops
 * zstd at once.
 */
export async function* unzstd(
  host: Host,
  input: AsyncIterable<Buffer>,
  maxBytes: number,
  patch?: Patch,
): AsyncGenerator<Buffer> {
  const referenceBytes = patch ? statSync(patch.reference).size : 0;
  const maxWindowBytes = maxWindowFor(referenceBytes, patch?.bytes ?? 0);
  const zstd = startDecompression(host, "zstd", {
    arguments: patch && [`--patch-from=${patch.reference}`],
    referenceBytes,
    maxWindowBytes,
    maxOutputBytes: maxBytes,
    env: ZSTD_ENV,
  });
  // An error in writing to zstd is ignored: its exit status says why it stopped reading.
  const ended = Promise.allSettled([zstd.result, pipeline(input, zstd.stdin)]);

  try {
    let size = 0;
    for await (const chunk of zstd.stdout as AsyncIterable<Buffer>) {
      size += chunk.length;
      if (size > maxBytes) {
        throw damaged(`a part decodes to more than its stated ${maxBytes} bytes`);
      }
      yield chunk;
    }
    const result = await zstd.result;
    checkWindow(result, maxWindowBytes, patch && "make the delta again in the installer's own format");
    if (result.status !== 0) {
      throw damaged(`a part cannot be decoded: ${result.lastOutput}`);
    }
  } finally {
    zstd.stop();
    await ended;
  }
}

/** As `unzstd`, but output shorter than `size` is an error too. */
export async function* unzstdExactly(
  host: Host,
  input: AsyncIterable<Buffer>,
  size: number,
  reference?: string,
): AsyncGenerator<Buffer> {
  let decodedBytes = 0;
  // A part is smaller than any window limit, so the size of its patch does not matter.
  const patch = reference === undefined ? undefined : { reference, bytes: 0 };
  for await (const chunk of unzstd(host, input, size, patch)) {
    decodedBytes += chunk.length;
    yield chunk;
  }
  if (decodedBytes < size) {
    throw damaged(`a part decodes to less than its stated ${size} bytes`);
  }
}

import { pipeline } from "node:stream/promises";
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

/**
 * Decodes a frame, or a patch against the file `reference`. Output beyond `maxBytes` is an error, and stops
 * zstd at once.
 */
export async function* unzstd(
  host: Host,
  input: AsyncIterable<Buffer>,
  maxBytes: number,
  reference?: string,
): AsyncGenerator<Buffer> {
  const patch = reference === undefined ? [] : [`--patch-from=${reference}`];
  const zstd = host.pipe(["zstd", "--decompress", "--stdout", "--quiet", "--long=31", ...patch], {
    accept: "all",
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
    const { status, lastOutput } = await zstd.result;
    if (status !== 0) {
      throw damaged(`a part cannot be decoded: ${lastOutput}`);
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
  for await (const chunk of unzstd(host, input, size, reference)) {
    decodedBytes += chunk.length;
    yield chunk;
  }
  if (decodedBytes < size) {
    throw damaged(`a part decodes to less than its stated ${size} bytes`);
  }
}

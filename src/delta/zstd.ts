import { pipeline } from "node:stream/promises";
import type { Host } from "../system/exec/host.ts";
import { damaged } from "./model.ts";

export const ZSTD_ENV = {
  // The caller's own settings must not change our bytes.
  ZSTD_CLEVEL: undefined,
  ZSTD_NBTHREADS: undefined,
  // Transparent huge pages, from glibc 2.35. Without them a patch spends two thirds of its time on page faults.
  GLIBC_TUNABLES: ["glibc.malloc.hugetlb=1", process.env.GLIBC_TUNABLES].filter(Boolean).join(":"),
};

/** Decodes a frame, or a patch against the file `reference`. More than `most` bytes is a fault, and ends the tool at once. */
export async function* unzstd(
  host: Host,
  input: AsyncIterable<Buffer>,
  most: number,
  reference?: string,
): AsyncGenerator<Buffer> {
  const patch = reference === undefined ? [] : [`--patch-from=${reference}`];
  const tool = host.pipe(["zstd", "--decompress", "--stdout", "--quiet", "--long=31", ...patch], {
    accept: "all",
    env: ZSTD_ENV,
  });
  // The tool's status says why it stopped reading.
  const ended = Promise.allSettled([tool.result, pipeline(input, tool.stdin)]);
  try {
    let size = 0;
    for await (const chunk of tool.stdout as AsyncIterable<Buffer>) {
      size += chunk.length;
      if (size > most) {
        throw damaged(`a part decodes to more than its stated ${most} bytes`);
      }
      yield chunk;
    }
    const { status, lastOutput } = await tool.result;
    if (status !== 0) {
      throw damaged(`a part cannot be decoded: ${lastOutput}`);
    }
  } finally {
    tool.stop();
    await ended;
  }
}

export async function* unzstdExactly(
  host: Host,
  input: AsyncIterable<Buffer>,
  size: number,
  reference?: string,
): AsyncGenerator<Buffer> {
  let done = 0;
  for await (const chunk of unzstd(host, input, size, reference)) {
    done += chunk.length;
    yield chunk;
  }
  if (done < size) {
    throw damaged(`a part decodes to less than its stated ${size} bytes`);
  }
}

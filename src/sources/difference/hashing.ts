// Hashes many files, on several threads where that pays.

import { once } from "node:events";
import { availableParallelism } from "node:os";
import { Worker } from "node:worker_threads";
import { MiB } from "../../core/sizes.ts";
import { allSettledOrThrow } from "../../core/wait.ts";
import { type FilePart, hashOf } from "./file-part.ts";
import { Pacer } from "./pacer.ts";

/** Starting a thread takes about as long as hashing this much. */
const BYTES_PER_THREAD = 32 * MiB;
const BATCH_BYTES = 16 * MiB;
/** Opening a file takes about as long as hashing this much. */
const BYTES_PER_OPEN = 32 * 1024;
/** For all calls together. Each thread takes about 10 MB. */
const MAX_THREADS = Math.min(availableParallelism(), 4);

let runningThreads = 0;

/** Gives each part's hash, in order, or undefined where it cannot be read. */
export async function hashAll(
  parts: readonly FilePart[],
  signal: AbortSignal,
): Promise<(string | undefined)[]> {
  const batches = batchesOf(parts);
  const work = parts.reduce((sum, { size }) => sum + size + BYTES_PER_OPEN, 0);
  const threads = Math.min(Math.floor(work / BYTES_PER_THREAD), MAX_THREADS - runningThreads, batches.length);
  if (threads === 0) {
    return hashInThisThread(parts, signal);
  }

  const results: (string | undefined)[][] = [];
  // The threads share one iterator, so each batch goes to one of them.
  const queue = batches.entries();
  const runThread = async (): Promise<void> => {
    const worker = new Worker(new URL("./hash-worker.js", import.meta.url), {
      execArgv: [],
      resourceLimits: { maxYoungGenerationSizeMb: 1 },
    });
    runningThreads++;
    try {
      for (const [index, batch] of queue) {
        worker.postMessage(batch);
        [results[index]] = await once(worker, "message", { signal });
      }
    } finally {
      await worker.terminate();
      runningThreads--;
    }
  };
  await allSettledOrThrow(Array.from({ length: threads }, runThread)).finally(() => signal.throwIfAborted());
  return results.flat();
}

async function hashInThisThread(
  parts: readonly FilePart[],
  signal: AbortSignal,
): Promise<(string | undefined)[]> {
  const pacer = new Pacer(signal);
  const hashes: (string | undefined)[] = [];
  for (const part of parts) {
    hashes.push(hashOf(part));
    await pacer.pause();
  }
  return hashes;
}

function batchesOf(parts: readonly FilePart[]): FilePart[][] {
  const batches: FilePart[][] = [];
  let bytes = BATCH_BYTES;
  for (const part of parts) {
    if (bytes >= BATCH_BYTES) {
      batches.push([]);
      bytes = 0;
    }
    batches.at(-1)?.push(part);
    bytes += part.size + BYTES_PER_OPEN;
  }
  return batches;
}

import { createHash } from "node:crypto";
import { on } from "node:events";
import { closeSync, existsSync, mkdtempSync, openSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { pipeline } from "node:stream/promises";
import { setImmediate as nextTurn } from "node:timers/promises";
import { Worker } from "node:worker_threads";
import { createGunzip } from "node:zlib";
import { codeOf, InstallerError, messageOf } from "../core/errors.ts";
import { MiB } from "../core/sizes.ts";
import type { Host } from "../system/exec/host.ts";
import { hasTool } from "../system/exec/tools.ts";
import { RUN_FOLDER } from "../system/host/lock.ts";
import type { Compression } from "./compression.ts";
import { checkWindow, startDecompression } from "./decompression-tools.ts";
import { type RingJob, type RingMemory, type RingReport, SLOT_BYTES, SLOT_COUNT, slotAt } from "./ring.ts";

export interface CompressedStream {
  readonly compression: Compression | undefined;
  readonly size: number;
  readonly input: AsyncIterable<Buffer>;
  /** The same bytes as an open file, if they are all there. zstd or igzip then reads the file directly. */
  readonly fd?: number;
  /** The hash algorithm for the decompressed data. */
  readonly algorithm: string;
}

interface Ring {
  readonly worker: Worker;
  readonly memory: RingMemory;
  /** The read end of the pipe that the tool writes to. */
  readonly pipeFd: number;
}

/** Below this size, starting igzip takes longer than inflating with zlib. */
const MIN_IGZIP_BYTES = MiB;

/**
 * Decompresses one stream after another, away from the main thread, which is busy writing files.
 *
 * A worker thread moves the output of zstd or igzip into a ring buffer. If the main thread read the pipe
 * itself, the tool would stall while each file is written, and garbage collection of the buffers would take
 * longer than inflating them.
 */
export class Decompressor {
  readonly #host: Host;
  #ring: Ring | undefined;

  constructor(host: Host) {
    this.#host = host;
  }

  /**
   * Yields the decompressed data. A chunk is valid only until the next one is asked for. At the end, `onHash`
   * receives the hash of all the data, in hex.
   */
  run(stream: CompressedStream, onHash: (hex: string) => void): AsyncGenerator<Buffer> {
    const { compression, size, input, algorithm } = stream;
    if (compression === "zstd") {
      return this.#throughTool("zstd", stream, onHash);
    }
    // igzip inflates about twice as fast as zlib.
    if (compression === "gzip" && size >= MIN_IGZIP_BYTES && hasTool("igzip")) {
      return this.#throughTool("igzip", stream, onHash);
    }
    return hashing(compression ? throughZlib(input) : input, algorithm, onHash);
  }

  async close(): Promise<void> {
    if (!this.#ring) {
      return;
    }
    closeSync(this.#ring.pipeFd);
    await this.#ring.worker.terminate();
  }

  async *#throughTool(
    name: string,
    { input, fd, algorithm }: CompressedStream,
    onHash: (hex: string) => void,
  ): AsyncGenerator<Buffer> {
    this.#ring ??= await this.#makeRing();
    const { worker, memory, pipeFd } = this.#ring;

    // Each tool gets its own write end, so that the worker sees the end of the pipe when the tool exits.
    const stdout = openSync(`/proc/self/fd/${pipeFd}`, "w");
    const tool = closeAfter(stdout, () => startDecompression(this.#host, name, { stdin: fd, stdout }));
    const toolEnded = Promise.allSettled([tool.result]);
    if (fd === undefined) {
      // Errors are reported elsewhere: the tool's by its exit status, and the input's by the caller.
      pipeline(input, tool.stdin).catch(() => {});
    }

    const reports = on(worker, "message") as AsyncIterableIterator<[RingReport]>;
    let slotsRead = 0;
    let hashHex: string | undefined;
    /** Frees the slots read so far and returns the next. At the end it sets `hashHex` instead. */
    const nextChunk = async (): Promise<Buffer | undefined> => {
      Atomics.store(memory.freedSlots, 0, slotsRead);
      Atomics.notify(memory.freedSlots, 0);
      // Let the event loop run, or queued reports would starve the downloads and the tool's input.
      await nextTurn();
      const message = await reports.next();
      const report: RingReport = message.done ? { hex: "" } : message.value[0];
      if (typeof report === "number") {
        return slotAt(memory, slotsRead++).subarray(0, report);
      }
      hashHex = report.hex;
      return undefined;
    };

    Atomics.store(memory.freedSlots, 0, 0);
    worker.postMessage({ fd: pipeFd, algorithm } satisfies RingJob);
    try {
      for (let chunk = await nextChunk(); chunk; chunk = await nextChunk()) {
        yield chunk;
      }
      const result = await tool.result;
      checkWindow(result);
      if (result.status !== 0) {
        throw undecodable(result.lastOutput);
      }
      onHash(hashHex ?? "");
    } finally {
      tool.stop();
      // The worker can take another job only after it has drained the pipe.
      while (hashHex === undefined) {
        await nextChunk();
      }
      await reports.return?.();
      await toolEnded;
    }
  }

  /** The worker needs a blocking pipe. Node makes only non-blocking ones, so this uses a FIFO. */
  async #makeRing(): Promise<Ring> {
    const canUseRunFolder = existsSync(RUN_FOLDER) && process.geteuid?.() === 0;
    const folder = mkdtempSync(join(canUseRunFolder ? RUN_FOLDER : tmpdir(), "pipe-"));
    try {
      const path = join(folder, "pipe");
      await this.#host.run(["mkfifo", path]);
      // Opening a FIFO to read blocks until it has a writer, so hold it open read-write meanwhile.
      const pipeFd = closeAfter(openSync(path, "r+"), () => openSync(path, "r"));
      const memory = {
        slots: new SharedArrayBuffer(SLOT_COUNT * SLOT_BYTES),
        freedSlots: new Int32Array(new SharedArrayBuffer(Int32Array.BYTES_PER_ELEMENT)),
      };
      const worker = new Worker(new URL("./ring-worker.js", import.meta.url), {
        workerData: memory,
        execArgv: [],
        resourceLimits: { maxYoungGenerationSizeMb: 1 },
      });
      return { worker, memory, pipeFd };
    } finally {
      rmSync(folder, { recursive: true });
    }
  }
}

/** Runs `action`, and then closes `fd`. */
function closeAfter<T>(fd: number, action: () => T): T {
  try {
    return action();
  } finally {
    closeSync(fd);
  }
}

async function* hashing(
  chunks: AsyncIterable<Buffer>,
  algorithm: string,
  onHash: (hex: string) => void,
): AsyncGenerator<Buffer> {
  const hash = createHash(algorithm);
  for await (const chunk of chunks) {
    hash.update(chunk);
    yield chunk;
  }
  onHash(hash.digest("hex"));
}

async function* throughZlib(input: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  const gunzip = createGunzip({ chunkSize: MiB });
  // A failure of the input destroys `gunzip`, and so is thrown by the read below.
  pipeline(input, gunzip).catch(() => {});
  try {
    yield* gunzip;
  } catch (error) {
    throw codeOf(error)?.startsWith("Z_") ? undecodable(messageOf(error)) : error;
  }
}

function undecodable(why: string): InstallerError {
  return new InstallerError("content", `it cannot be decompressed: ${why}`);
}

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
import { type Job, type Report, type RingMemory, SLOT_BYTES, SLOTS, slotOf } from "./ring.ts";

export interface Layer {
  readonly compression: Compression | undefined;
  readonly size: number;
  readonly input: AsyncIterable<Buffer>;
  /** The same bytes as an open file, if they are all there. A tool then reads them without our help. */
  readonly fd?: number;
  /** The hash to make of what comes out. */
  readonly algorithm: string;
}

/** Below this, starting a program takes longer than zlib does. */
const SMALL = MiB;

/**
 * Decompresses one layer after another, away from the main thread, which is busy writing files. A tool's
 * output goes through a second thread into a ring: read by the main one, the tool would wait for each file,
 * and collecting the buffers would take more time than inflating them.
 */
export class Decompressor {
  readonly #host: Host;
  #ring: { worker: Worker; memory: RingMemory; pipe: number } | undefined;

  constructor(host: Host) {
    this.#host = host;
  }

  /** Each chunk is good only until the next is asked for. At the end, `onHash` gets the hex of them all. */
  run(layer: Layer, onHash: (hex: string) => void): AsyncGenerator<Buffer> {
    const { compression, size, input, algorithm } = layer;
    if (compression === "zstd") {
      return this.#throughTool(["zstd", "--decompress", "--stdout", "--quiet", "--long=31"], layer, onHash);
    }
    // igzip inflates about twice as fast as zlib.
    if (compression === "gzip" && size >= SMALL && hasTool("igzip")) {
      return this.#throughTool(["igzip", "--decompress", "--stdout"], layer, onHash);
    }
    return hashing(compression ? throughZlib(input) : input, algorithm, onHash);
  }

  async close(): Promise<void> {
    if (!this.#ring) {
      return;
    }
    closeSync(this.#ring.pipe);
    await this.#ring.worker.terminate();
  }

  async *#throughTool(
    argv: readonly string[],
    { input, fd, algorithm }: Layer,
    onHash: (hex: string) => void,
  ): AsyncGenerator<Buffer> {
    this.#ring ??= await this.#makeRing();
    const { worker, memory, pipe } = this.#ring;
    const stdout = openSync(`/proc/self/fd/${pipe}`, "w");
    const tool = closing(stdout, () => this.#host.pipe(argv, { accept: "all", stdin: fd, stdout }));
    const ended = Promise.allSettled([tool.result]);
    // The tool's status says why it stopped reading; the caller knows why the input failed.
    if (fd === undefined) {
      pipeline(input, tool.stdin).catch(() => {});
    }
    const reports = on(worker, "message") as AsyncIterableIterator<[Report]>;
    let index = 0;
    let hex: string | undefined;
    const next = async (): Promise<Buffer | undefined> => {
      Atomics.store(memory.freed, 0, index);
      Atomics.notify(memory.freed, 0);
      // Messages that are waiting would otherwise keep the downloads and the tool's input from their turn.
      await nextTurn();
      const { value: [report] = [{ hex: "" }] } = await reports.next();
      if (typeof report === "number") {
        return slotOf(memory, index++).subarray(0, report);
      }
      hex = report.hex;
      return undefined;
    };
    Atomics.store(memory.freed, 0, 0);
    worker.postMessage({ fd: pipe, algorithm } satisfies Job);
    try {
      for (let chunk = await next(); chunk; chunk = await next()) {
        yield chunk;
      }
      const { status, lastOutput } = await tool.result;
      if (status !== 0) {
        throw undecodable(lastOutput);
      }
      onHash(hex ?? "");
    } finally {
      tool.stop();
      // The thread is free again only at the end of the pipe.
      while (hex === undefined) {
        await next();
      }
      await reports.return?.();
      await ended;
    }
  }

  /** Node's own pipes do not block, and it can make no other kind. */
  async #makeRing(): Promise<{ worker: Worker; memory: RingMemory; pipe: number }> {
    const folder = mkdtempSync(
      join(existsSync(RUN_FOLDER) && process.geteuid?.() === 0 ? RUN_FOLDER : tmpdir(), "pipe-"),
    );
    try {
      const path = join(folder, "pipe");
      await this.#host.run(["mkfifo", path]);
      // With a writer there for the moment, opening it to read does not wait.
      const pipe = closing(openSync(path, "r+"), () => openSync(path, "r"));
      const memory = {
        slots: new SharedArrayBuffer(SLOTS * SLOT_BYTES),
        freed: new Int32Array(new SharedArrayBuffer(4)),
      };
      return {
        worker: new Worker(new URL("./ring-worker.js", import.meta.url), {
          workerData: memory,
          execArgv: [],
          resourceLimits: { maxYoungGenerationSizeMb: 1 },
        }),
        memory,
        pipe,
      };
    } finally {
      rmSync(folder, { recursive: true });
    }
  }
}

function closing<T>(fd: number, action: () => T): T {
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
  // A failure of the input destroys the stream, and so surfaces below.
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

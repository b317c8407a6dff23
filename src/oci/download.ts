import { EventEmitter, once } from "node:events";
import { closeSync, openSync, readFileSync } from "node:fs";
import { type FileHandle, open } from "node:fs/promises";
import { Writable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { MiB } from "../core/sizes.ts";
import { writeFailure } from "../system/files/write-errors.ts";
import { DigestCheck } from "./digest.ts";
import type { ImageStore } from "./image.ts";
import type { Descriptor } from "./manifest.ts";

/** How much may wait for a slow disk before the network has to. */
const BACKLOG = 2 * MiB;

/**
 * A blob on its way into the file where the installed system keeps it. Unpacking follows that file,
 * so neither side waits for the other and memory stays flat.
 */
export class Download {
  readonly #descriptor: Descriptor;
  readonly #path: string;
  readonly #changes = new EventEmitter();
  #written = 0;
  #used = 0;
  #lent: number | undefined;
  #outcome: { error?: unknown } | undefined;

  constructor(descriptor: Descriptor, path: string) {
    this.#descriptor = descriptor;
    this.#path = path;
  }

  get size(): number {
    return this.#descriptor.size;
  }

  get fetchedBytes(): number {
    return this.#written;
  }

  /** How far the blob has been followed. */
  get usedBytes(): number {
    // A tool that reads our descriptor moves its position.
    const position =
      this.#lent === undefined
        ? undefined
        : /^pos:\s*(\d+)/.exec(readFileSync(`/proc/self/fdinfo/${this.#lent}`, "utf8"))?.[1];
    return Math.max(this.#used, Number(position ?? 0));
  }

  /** Whether those who follow it are waiting for more. */
  get isAwaited(): boolean {
    return !this.#outcome && this.#changes.listenerCount("change") > 0;
  }

  /** False after a failure, which reaches those who follow the blob. */
  async run(store: ImageStore, signal: AbortSignal): Promise<boolean> {
    try {
      await this.#copy(store, signal);
      this.#outcome = {};
    } catch (error) {
      this.#outcome = { error };
    }
    this.#changes.emit("change");
    return !("error" in this.#outcome);
  }

  /** Resolves once the whole blob has passed its digest. */
  async verified(): Promise<void> {
    await this.#reach(Number.POSITIVE_INFINITY);
  }

  /** Runs `action` with the blob as an open file, or with nothing while it is not whole and right. */
  async lend(action: (fd: number | undefined) => Promise<void>): Promise<void> {
    this.#lent = this.#outcome && !("error" in this.#outcome) ? openSync(this.#path, "r") : undefined;
    try {
      await action(this.#lent);
      this.#used = this.size;
    } finally {
      if (this.#lent !== undefined) {
        closeSync(this.#lent);
      }
      this.#lent = undefined;
    }
  }

  async head(length: number): Promise<Buffer> {
    await this.#reach(length);
    for await (const chunk of this.follow()) {
      return chunk.subarray(0, length);
    }
    return Buffer.alloc(0);
  }

  /** The blob's bytes as they arrive. It ends without an error only if the blob is right. */
  async *follow(): AsyncGenerator<Buffer> {
    await this.#reach(1);
    const file = await open(this.#path);
    try {
      for (let position = 0; await this.#reach(position + 1); ) {
        const buffer = Buffer.allocUnsafe(Math.min(MiB, this.#written - position));
        const { bytesRead } = await file.read(buffer, 0, buffer.length, position);
        if (bytesRead === 0) {
          throw new Error(`${this.#path} shrank while it was read`);
        }
        position += bytesRead;
        this.#used = Math.max(this.#used, position);
        yield buffer.subarray(0, bytesRead);
      }
    } finally {
      await file.close();
    }
  }

  /** Waits for this many bytes. False if the blob is whole and shorter. */
  async #reach(bytes: number): Promise<boolean> {
    while (this.#written < bytes && !this.#outcome) {
      await once(this.#changes, "change");
    }
    if (this.#outcome && "error" in this.#outcome) {
      throw this.#outcome.error;
    }
    return this.#written >= bytes;
  }

  async #copy(store: ImageStore, signal: AbortSignal): Promise<void> {
    signal.throwIfAborted();
    const check = new DigestCheck(this.#descriptor);
    const failed = (error: unknown): Promise<never> => Promise.reject(writeFailure(this.#path, error));
    const file = await open(this.#path, "wx", 0o644).catch(failed);
    // In the thread pool, and as much at a time as came during the last write.
    const sink = new Writable({
      highWaterMark: BACKLOG,
      writev: (items, done) => {
        this.#append(
          file,
          items.map(({ chunk }) => chunk),
        )
          .catch(failed)
          .then(() => done(), done);
      },
    });
    const checked = async function* (chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
      for await (const chunk of chunks) {
        signal.throwIfAborted();
        check.update(chunk);
        yield chunk;
      }
    };
    await pipeline(checked(store.blob(this.#descriptor, signal)), sink).finally(() => file.close());
    check.finish();
  }

  async #append(file: FileHandle, chunks: Buffer[]): Promise<void> {
    const length = chunks.reduce((sum, chunk) => sum + chunk.length, 0);
    const { bytesWritten } = await file.writev(chunks);
    // A full disk shows only at the next write.
    if (bytesWritten < length) {
      await file.appendFile(Buffer.concat(chunks).subarray(bytesWritten));
    }
    this.#written += length;
    this.#changes.emit("change");
  }
}

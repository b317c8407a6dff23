import { EventEmitter, once } from "node:events";
import { closeSync, openSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { open } from "node:fs/promises";
import { asInstallerError } from "../core/errors.ts";
import { MiB } from "../core/sizes.ts";
import { blocksOf } from "../system/files/ranges.ts";
import { writeFailure } from "../system/files/write-errors.ts";
import { DigestCheck } from "./digest.ts";
import type { ImageStore } from "./image.ts";
import type { Descriptor } from "./manifest.ts";

/**
 * Downloads a blob into a file, which readers can follow while it grows. The download thus never waits for
 * unpacking, unpacking need not wait for the whole blob, and memory use stays flat.
 */
export class Download {
  readonly #descriptor: Descriptor;
  readonly #path: string;
  readonly #changes = new EventEmitter();
  #writtenBytes = 0;
  #readBytes = 0;
  /** The open file that an external decompressor may be reading. */
  #sharedFd: number | undefined;
  #state: "running" | "verified" | "failed" = "running";
  #error: unknown;

  constructor(descriptor: Descriptor, path: string) {
    this.#descriptor = descriptor;
    this.#path = path;
  }

  get size(): number {
    return this.#descriptor.size;
  }

  get fetchedBytes(): number {
    return this.#writtenBytes;
  }

  /** How much of the blob its readers have consumed. */
  get usedBytes(): number {
    if (this.#sharedFd === undefined) {
      return this.#readBytes;
    }
    // A child process that inherited the descriptor shares its file offset, which the kernel shows here.
    const fdInfo = readFileSync(`/proc/self/fdinfo/${this.#sharedFd}`, "utf8");
    const offset = Number(/^pos:\s*(\d+)/.exec(fdInfo)?.[1] ?? 0);
    return Math.max(this.#readBytes, offset);
  }

  /** Whether a reader is waiting for more data. */
  get isAwaited(): boolean {
    return this.#state === "running" && this.#changes.listenerCount("change") > 0;
  }

  /** Downloads the blob. On failure it returns false, and the error is thrown to the readers instead. */
  run(store: ImageStore, signal: AbortSignal): Promise<boolean> {
    return this.#settle(() => this.#copy(store, signal));
  }

  /** Like `run`, but goes on from what an earlier run left in the file. Nobody may follow the file meanwhile. */
  resume(store: ImageStore, signal: AbortSignal): Promise<boolean> {
    return this.#settle(async () => {
      const keptBytes = store.restOfBlob ? (statSync(this.#path, { throwIfNoEntry: false })?.size ?? 0) : 0;
      try {
        if (keptBytes > 0) {
          return await this.#copy(store, signal, keptBytes);
        }
      } catch (error) {
        // After a power cut, the file may hold anything.
        if (asInstallerError(error).category !== "content") {
          throw error;
        }
      }
      rmSync(this.#path, { force: true });
      await this.#copy(store, signal);
    });
  }

  async #settle(download: () => Promise<void>): Promise<boolean> {
    try {
      await download();
      this.#state = "verified";
    } catch (error) {
      this.#state = "failed";
      this.#error = error;
    }
    this.#changes.emit("change");
    return this.#state === "verified";
  }

  /** Resolves once the whole blob has passed its digest check. */
  async verified(): Promise<void> {
    await this.#waitForBytes(Number.POSITIVE_INFINITY);
  }

  /** Runs `action` with the blob as an open file, or with undefined if it is not yet complete and verified. */
  async withOpenFile(action: (fd: number | undefined) => Promise<void>): Promise<void> {
    this.#sharedFd = this.#state === "verified" ? openSync(this.#path, "r") : undefined;
    try {
      await action(this.#sharedFd);
      this.#readBytes = this.size;
    } finally {
      if (this.#sharedFd !== undefined) {
        closeSync(this.#sharedFd);
      }
      this.#sharedFd = undefined;
    }
  }

  /** Returns the first `length` bytes, once they have arrived. */
  async head(length: number): Promise<Buffer> {
    await this.#waitForBytes(length);
    for await (const chunk of this.follow()) {
      return chunk.subarray(0, length);
    }
    return Buffer.alloc(0);
  }

  /** Yields the blob's bytes as they arrive, and throws by the end if the download or its check fails. */
  async *follow(): AsyncGenerator<Buffer> {
    await this.#waitForBytes(1);
    const file = await open(this.#path);
    try {
      let position = 0;
      while (await this.#waitForBytes(position + 1)) {
        const buffer = Buffer.allocUnsafe(Math.min(MiB, this.#writtenBytes - position));
        const { bytesRead } = await file.read(buffer, 0, buffer.length, position);
        if (bytesRead === 0) {
          throw new Error(`${this.#path} shrank while it was read`);
        }
        position += bytesRead;
        this.#readBytes = Math.max(this.#readBytes, position);
        yield buffer.subarray(0, bytesRead);
      }
    } finally {
      await file.close();
    }
  }

  /** Waits until the file has this many bytes. Returns false if the blob is complete and shorter. */
  async #waitForBytes(bytes: number): Promise<boolean> {
    while (this.#writtenBytes < bytes && this.#state === "running") {
      await once(this.#changes, "change");
    }
    if (this.#state === "failed") {
      throw this.#error;
    }
    return this.#writtenBytes >= bytes;
  }

  async #copy(store: ImageStore, signal: AbortSignal, keptBytes = 0): Promise<void> {
    signal.throwIfAborted();
    const check = new DigestCheck(this.#descriptor);
    for (const block of keptBytes > 0 ? blocksOf(this.#path, 0, keptBytes) : []) {
      check.update(block);
    }
    this.#writtenBytes = keptBytes;
    const fd = this.#writing(() => openSync(this.#path, keptBytes > 0 ? "a" : "wx", 0o644));
    try {
      for await (const chunk of this.#chunksAfter(store, keptBytes, signal)) {
        signal.throwIfAborted();
        check.update(chunk);
        // At once: a chunk that waits for the thread pool outlives V8's young generation, and is freed much later.
        this.#writing(() => writeFileSync(fd, chunk));
        this.#writtenBytes += chunk.length;
        this.#changes.emit("change");
      }
      check.finish();
    } finally {
      this.#writing(() => closeSync(fd));
    }
  }

  #chunksAfter(store: ImageStore, keptBytes: number, signal: AbortSignal): AsyncIterable<Buffer> | Buffer[] {
    if (keptBytes === 0 || !store.restOfBlob) {
      return store.blob(this.#descriptor, signal);
    }
    return keptBytes < this.size ? store.restOfBlob(this.#descriptor, keptBytes, signal) : [];
  }

  #writing<T>(action: () => T): T {
    try {
      return action();
    } catch (error) {
      throw writeFailure(this.#path, error);
    }
  }
}

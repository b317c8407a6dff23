// Temporary storage on disk, for data that is too large to keep in memory.

import { closeSync, mkdtempSync, openSync, readSync, rmSync, writeFileSync, writeSync } from "node:fs";
import { join } from "node:path";
import { InstallerError, reasonOf } from "../../core/errors.ts";
import type { Host } from "../exec/host.ts";

/** Where large temporary files go. The default is /var/tmp, because /tmp is often a tmpfs. */
export function scratchParent(): string {
  return process.env.TMPDIR || "/var/tmp";
}

/** A private folder for large files. It is removed when the run or the enclosing `withCleanupScope` ends. */
export class Scratch {
  readonly folder: string;
  #count = 0;

  constructor(host: Host, parent: string = scratchParent()) {
    try {
      this.folder = mkdtempSync(join(parent, ".installer-scratch-"));
    } catch (cause) {
      throw new InstallerError("machine", `cannot write in ${parent}: ${reasonOf(cause)}`, { cause });
    }
    host.cleanup.defer(`remove ${this.folder}`, () => rmSync(this.folder, { recursive: true, force: true }));
  }

  newPath(): string {
    return join(this.folder, String(this.#count++));
  }
}

/** A range of bytes in a file. */
export interface Range {
  readonly start: number;
  readonly size: number;
}

const COPY_BUFFER = Buffer.allocUnsafeSlow(2 ** 18);

function reportingWriteErrors<T>(path: string, action: () => T): T {
  try {
    return action();
  } catch (cause) {
    throw new InstallerError("machine", `cannot write ${path}: ${reasonOf(cause)}`, { cause });
  }
}

/** An append-only scratch file that can be read at any position. */
export class Spool {
  readonly path: string;
  size = 0;
  readonly #fd: number;

  constructor(host: Host, scratch: Scratch) {
    this.path = scratch.newPath();
    this.#fd = openSync(this.path, "wx+", 0o644);
    host.cleanup.defer(`close ${this.path}`, () => closeSync(this.#fd));
  }

  add(bytes: Uint8Array): Range {
    const start = this.size;
    reportingWriteErrors(this.path, () => {
      for (let done = 0; done < bytes.length; ) {
        done += writeSync(this.#fd, bytes, done, bytes.length - done, start + done);
      }
    });
    this.size += bytes.length;
    return { start, size: bytes.length };
  }

  readInto(target: Buffer, offset: number, { start, size }: Range): void {
    if (size > 0 && readSync(this.#fd, target, offset, size, start) !== size) {
      throw new Error(`${this.path} shrank while it was read`);
    }
  }

  /** Writes the ranges to a new file, without holding them in memory. */
  copyTo(path: string, ranges: readonly Range[]): void {
    const fd = reportingWriteErrors(path, () => openSync(path, "wx"));
    try {
      for (const { start, size } of ranges) {
        for (let done = 0; done < size; done += COPY_BUFFER.length) {
          const bytes = COPY_BUFFER.subarray(0, size - done);
          this.readInto(bytes, 0, { start: start + done, size: bytes.length });
          reportingWriteErrors(path, () => writeFileSync(fd, bytes));
        }
      }
    } finally {
      closeSync(fd);
    }
  }

  /** Reads the ranges into one buffer, in the given order. */
  gather(ranges: readonly Range[]): Buffer {
    const bytes = Buffer.allocUnsafe(ranges.reduce((sum, { size }) => sum + size, 0));
    let offset = 0;
    for (const range of ranges) {
      this.readInto(bytes, offset, range);
      offset += range.size;
    }
    return bytes;
  }
}

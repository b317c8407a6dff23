// What is known of the files in a root without reading them. The kernel moves a file's change time with every change
// of its content or attributes, and no call sets it. So while that time and the inode number stay, so does the hash.
// Times are compared only for equality, so the clock may be wrong.

import { mkdirSync, readFileSync, type Stats } from "node:fs";
import { dirname } from "node:path";
import { BufferedFile } from "../../core/buffered-file.ts";
import { ignoring } from "../../core/errors.ts";
import type { ListedEntry } from "../../oci/listing.ts";

export type Stamp = Pick<Stats, "ino" | "ctimeMs">;

const MAGIC = Buffer.from("installer stamps 1\n");
const NUMBER_BYTES = 8;
const HASH_OFFSET = 2 * NUMBER_BYTES;
const RECORD_BYTES = HASH_OFFSET + 32;
const HEADER_BYTES = MAGIC.length + NUMBER_BYTES;

/** Stands for the hash of a folder or a symlink, whose stamp says only that it has no attributes. */
const NO_CONTENT = Buffer.alloc(32).toString("base64");

/** What the entry's stamp says. An entry with attributes gets none, nor does a sparse file or a special one. */
export function stampedHashOf({
  type,
  hash,
  xattrs,
}: Pick<ListedEntry, "type" | "hash" | "xattrs">): string | undefined {
  const content = type === "directory" || type === "symlink" ? NO_CONTENT : hash;
  return xattrs ? undefined : content;
}

/** A stamp that is stale or damaged does no harm: it matches no file. */
export class Stamps {
  /** How many of the root's files the scrub has read in its present round. */
  readonly scrubPosition: number;
  readonly #bytes: Buffer;
  readonly #confirmed: Uint8Array;
  /**
   * A hash table by inode number, with open addressing. Each slot has a record's offset, or 0. A Map would take five
   * times the memory.
   */
  readonly #slots: Uint32Array;

  /** There are none without `path`, or if that file is missing or in a later format. */
  constructor(path?: string) {
    const bytes = path === undefined ? undefined : ignoring(["ENOENT", "EIO"], () => readFileSync(path));
    const isKnown = bytes && bytes.length >= HEADER_BYTES && MAGIC.equals(bytes.subarray(0, MAGIC.length));
    this.#bytes = isKnown ? bytes : Buffer.alloc(HEADER_BYTES);
    this.scrubPosition = this.#bytes.readUInt32LE(MAGIC.length);
    const count = Math.floor((this.#bytes.length - HEADER_BYTES) / RECORD_BYTES);
    this.#confirmed = new Uint8Array(count);
    this.#slots = new Uint32Array(2 * count + 1);
    for (let offset = HEADER_BYTES; offset + RECORD_BYTES <= this.#bytes.length; offset += RECORD_BYTES) {
      this.#slots[this.#slotOf(this.#bytes.readDoubleLE(offset))] = offset;
    }
  }

  /** The slot that has this inode, or the free one that it would get. */
  #slotOf(ino: number): number {
    const { length } = this.#slots;
    // Inode numbers come in runs, which the multiplication spreads over the table.
    for (let slot = (Math.imul(ino, 0x9e3779b1) >>> 0) % length; ; slot = (slot + 1) % length) {
      const offset = this.#slots[slot];
      if (!offset || Object.is(this.#bytes.readDoubleLE(offset), ino)) {
        return slot;
      }
    }
  }

  /** The hash of a file that is as it was stamped. Such a file has no extended attributes. */
  hashOf({ ino, ctimeMs }: Stamp): string | undefined {
    const offset = this.#slots[this.#slotOf(ino)];
    return offset && this.#bytes.readDoubleLE(offset + NUMBER_BYTES) === ctimeMs
      ? this.#bytes.toString("base64", offset + HASH_OFFSET, offset + RECORD_BYTES)
      : undefined;
  }

  /** Notes that a file is still as it was stamped. */
  confirm({ ino }: Stamp): void {
    const offset = this.#slots[this.#slotOf(ino)];
    if (offset) {
      this.#confirmed[(offset - HEADER_BYTES) / RECORD_BYTES] = 1;
    }
  }

  *confirmedRecords(): Generator<Buffer> {
    for (const [index, isConfirmed] of this.#confirmed.entries()) {
      if (isConfirmed) {
        const offset = HEADER_BYTES + index * RECORD_BYTES;
        yield this.#bytes.subarray(offset, offset + RECORD_BYTES);
      }
    }
  }
}

export class StampWriter {
  readonly #file: BufferedFile;
  readonly #record = Buffer.alloc(RECORD_BYTES);

  constructor(path: string, scrubPosition = 0) {
    mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
    this.#file = new BufferedFile(path);
    const header = Buffer.concat([MAGIC], HEADER_BYTES);
    header.writeUInt32LE(scrubPosition, MAGIC.length);
    this.#file.write(header);
  }

  /** For a file without extended attributes. A later stamp of the same inode wins. */
  add({ ino, ctimeMs }: Stamp, hash: string): void {
    // A filesystem that keeps whole seconds would hide a change within the same second.
    if (ctimeMs % 1000 === 0) {
      return;
    }
    this.#record.writeDoubleLE(ino);
    this.#record.writeDoubleLE(ctimeMs, NUMBER_BYTES);
    this.#record.write(hash, HASH_OFFSET, "base64");
    this.#file.write(this.#record);
  }

  addConfirmed(earlier: Stamps): void {
    for (const record of earlier.confirmedRecords()) {
      this.#file.write(record);
    }
  }

  flush(): void {
    this.#file.flush();
  }

  close(): void {
    this.#file.close();
  }
}

/** Longer than a tick of the kernel's clock, so that no change after this wait gets a time that is stamped. */
export const TICK_MS = 20;

/** Where the stamps for `path` wait until their root is synced. */
export const unsavedStamps = (path: string): string => `${path}.new`;

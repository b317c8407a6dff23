import type { ListedEntry } from "../../oci/listing.ts";
import type { IndexEntry, Inode } from "../index/image-index.ts";
import { footprint } from "../space.ts";

/** Where each member lies in a record. */
const AT = {
  size: 0,
  mtime: 8,
  uid: 16,
  gid: 20,
  position: 24,
  excerptOffset: 28,
  mode: 32,
  hash: 34,
} as const;
const RECORD_BYTES = AT.hash + 32;
const RECORDS_IN_BLOCK = 4096;
const NO_EXCERPT = -1;

/** The block that new records go into. Earlier ones live as long as their files. */
let lastBlock = Buffer.alloc(0);
let usedBytes = 0;

/**
 * A whole file without attributes, as most entries of an image are. These take more memory than all else in an
 * upgrade. So each is its own tree node, index entry and inode, and keeps its members packed outside V8's heap.
 */
export class ListedFile implements IndexEntry, Inode {
  readonly layer: number;
  readonly #block: Buffer;
  readonly #start: number;

  constructor(entry: ListedEntry, layer: number, position: number) {
    if (usedBytes === lastBlock.length) {
      lastBlock = Buffer.alloc(RECORDS_IN_BLOCK * RECORD_BYTES);
      usedBytes = 0;
    }
    const [block, start] = [lastBlock, usedBytes];
    usedBytes += RECORD_BYTES;
    block.writeDoubleLE(entry.size, start + AT.size);
    block.writeDoubleLE(entry.mtime, start + AT.mtime);
    block.writeUInt32LE(entry.uid, start + AT.uid);
    block.writeUInt32LE(entry.gid, start + AT.gid);
    block.writeUInt32LE(position, start + AT.position);
    block.writeInt32LE(entry.excerptOffset ?? NO_EXCERPT, start + AT.excerptOffset);
    block.writeUInt16LE(entry.mode, start + AT.mode);
    block.write(entry.hash ?? "", start + AT.hash, RECORD_BYTES - AT.hash, "base64");
    this.layer = layer;
    this.#block = block;
    this.#start = start;
  }

  get size(): number {
    return this.#block.readDoubleLE(this.#start + AT.size);
  }

  get mtime(): number {
    return this.#block.readDoubleLE(this.#start + AT.mtime);
  }

  get uid(): number {
    return this.#block.readUInt32LE(this.#start + AT.uid);
  }

  get gid(): number {
    return this.#block.readUInt32LE(this.#start + AT.gid);
  }

  get position(): number {
    return this.#block.readUInt32LE(this.#start + AT.position);
  }

  get excerptOffset(): number | undefined {
    const offset = this.#block.readInt32LE(this.#start + AT.excerptOffset);
    return offset === NO_EXCERPT ? undefined : offset;
  }

  get mode(): number {
    return this.#block.readUInt16LE(this.#start + AT.mode);
  }

  get hash(): string {
    return this.#block.toString("base64", this.#start + AT.hash, this.#start + RECORD_BYTES);
  }

  get type(): "file" {
    return "file";
  }

  get storedBytes(): number {
    return this.size;
  }

  get bytes(): number {
    return footprint(this.size);
  }

  get entry(): this {
    return this;
  }

  get inode(): this {
    return this;
  }
}

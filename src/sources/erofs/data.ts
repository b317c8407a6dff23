// Reads the data of files, folders and symlinks.

import { MiB } from "../../core/sizes.ts";
import type { Host } from "../../system/exec/host.ts";
import { checkPieceSize, corruptImage } from "../image-file.ts";
import { type Extent, extentsOf } from "./extents.ts";
import { type Inode, readInode } from "./inode.ts";
import type { Superblock } from "./superblock.ts";

/** What one cluster may decompress to. */
const MAX_CLUSTER_BYTES = 32 * MiB;

interface MappedFile {
  readonly extents: readonly Extent[];
  readonly size: number;
}

export class DataReader {
  readonly #host: Host;
  readonly #superblock: Superblock;
  #packedFile: MappedFile | undefined;

  constructor(host: Host, superblock: Superblock) {
    this.#host = host;
    this.#superblock = superblock;
  }

  async read(inode: Inode): Promise<Buffer> {
    checkPieceSize(inode.size);
    return inode.size === 0 ? Buffer.alloc(0) : this.#readRange(this.#map(inode), 0, inode.size);
  }

  #map(inode: Inode): MappedFile {
    return { extents: extentsOf(this.#superblock, inode), size: inode.size };
  }

  /** Fills one buffer, since joining the pieces afterwards would take twice the memory. */
  async #readRange({ extents, size }: MappedFile, from: number, to: number): Promise<Buffer> {
    const data = Buffer.allocUnsafe(to - from);
    let filled = 0;
    for (const [index, extent] of extents.entries()) {
      const pieceFrom = Math.max(from, extent.start);
      const pieceTo = Math.min(to, extents[index + 1]?.start ?? size);
      if (pieceFrom < pieceTo) {
        const piece = await this.#readExtent(extent, pieceFrom - extent.start, pieceTo - extent.start);
        filled += piece.copy(data, filled);
      }
    }
    if (filled !== to - from) {
      throw corruptImage("the data of a file is incomplete, or cannot be decompressed");
    }
    return data;
  }

  /** `from` and `to` count from the start of the extent. */
  async #readExtent(extent: Extent, from: number, to: number): Promise<Buffer> {
    const { file, blockBytes, hasZeroPadding } = this.#superblock;
    switch (extent.kind) {
      case "hole":
        return Buffer.alloc(to - from);
      case "plain":
        return file.read(extent.offset + from, to - from);
      case "fragment":
        return this.#readRange(this.#packed(), extent.offset + from, extent.offset + to);
      case "interlaced": {
        const stored = file.read(extent.offset, extent.bytes);
        const split = Math.max(stored.length - blockBytes, 0) + (extent.start % blockBytes);
        return Buffer.concat([stored.subarray(split), stored.subarray(0, split)]).subarray(from, to);
      }
      case "compressed": {
        checkPieceSize(to, MAX_CLUSTER_BYTES);
        const stored = file.read(extent.offset, extent.bytes);
        const padding = hasZeroPadding ? stored.findIndex((byte) => byte !== 0) : 0;
        return (await extent.by.decode(this.#host, stored.subarray(padding), to)).subarray(from);
      }
    }
  }

  #packed(): MappedFile {
    if (!this.#packedFile) {
      const packed = this.#map(readInode(this.#superblock, this.#superblock.packedInode));
      if (packed.extents.some(({ kind }) => kind === "fragment")) {
        throw corruptImage("the inode that holds the fragments has a fragment itself");
      }
      this.#packedFile = packed;
    }
    return this.#packedFile;
  }
}

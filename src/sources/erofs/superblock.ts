import { InstallerError } from "../../core/errors.ts";
import { checkNotTruncated, corruptImage, ImageFile, readUInt64 } from "../image-file.ts";
import { type Compression, compressionNumbered } from "./compressions.ts";
import { hasErofsMagic, SUPERBLOCK_OFFSET } from "./magic.ts";

export interface Superblock {
  readonly file: ImageFile;
  readonly blockBytes: number;
  /** Where the inode with the number 0 would be. */
  readonly inodesOffset: number;
  readonly rootInode: number;
  /** The inode that holds the fragments of other files. */
  readonly packedInode: number;
  /** Whether compressed data is at the end of its cluster, behind zeros. */
  readonly hasZeroPadding: boolean;
  /** Empty if the image does not list them, as one that uses only lz4 need not. */
  readonly compressions: readonly Compression[];
}

const SUPERBLOCK_BYTES = 128;
const FIELDS = {
  blockBits: 12,
  rootInode: 14,
  blocks: 36,
  inodesBlock: 40,
  features: 80,
  compressions: 84,
  extraDevices: 86,
  packedInode: 96,
};
const MIN_BLOCK_BITS = 9;
const MAX_BLOCK_BITS = 16;

// Bits among the features that a reader must know.
const ZERO_PADDING = 0x1;
const LISTS_COMPRESSIONS = 0x2;
const SUPPORTED_FEATURES = 0x7f;
const FEATURE_NAMES = new Map([
  [7, "48bit"],
  [8, "metabox"],
]);

/** Throws unless the file is a whole EROFS image that uses nothing unsupported. */
export function readSuperblock(path: string): Superblock {
  const file = new ImageFile(path);
  const head = file.head(SUPERBLOCK_OFFSET + SUPERBLOCK_BYTES);
  if (!hasErofsMagic(head)) {
    throw new InstallerError("content", "it is not an EROFS image", {
      hint: "docs/images.md lists the kinds of source",
    });
  }
  const bytes = file.read(SUPERBLOCK_OFFSET, SUPERBLOCK_BYTES);
  const features = bytes.readUInt32LE(FIELDS.features);
  checkFeatures(features, bytes.readUInt16LE(FIELDS.extraDevices));

  const blockBits = bytes.readUInt8(FIELDS.blockBits);
  if (blockBits < MIN_BLOCK_BITS || blockBits > MAX_BLOCK_BITS) {
    throw corruptImage("its block size is out of range");
  }
  const blockBytes = 2 ** blockBits;
  checkNotTruncated(file.size, bytes.readUInt32LE(FIELDS.blocks) * blockBytes);
  const compressions = features & LISTS_COMPRESSIONS ? bytes.readUInt16LE(FIELDS.compressions) : 0;
  return {
    file,
    blockBytes,
    inodesOffset: bytes.readUInt32LE(FIELDS.inodesBlock) * blockBytes,
    rootInode: bytes.readUInt16LE(FIELDS.rootInode),
    packedInode: readUInt64(bytes, FIELDS.packedInode),
    hasZeroPadding: (features & ZERO_PADDING) !== 0,
    compressions: setBits(compressions).map(compressionNumbered),
  };
}

function checkFeatures(features: number, extraDevices: number): void {
  const [unsupported] = setBits(features & ~SUPPORTED_FEATURES);
  if (unsupported !== undefined) {
    const name = FEATURE_NAMES.get(unsupported) ?? `number ${unsupported}`;
    throw new InstallerError("content", `it uses the EROFS feature ${name}, which is not supported`, {
      hint: "make it without that feature",
    });
  }
  if (extraDevices > 0) {
    throw new InstallerError("content", "its data is in other files (extra devices)", {
      hint: "make it as one file, without --blobdev",
    });
  }
}

function setBits(mask: number): number[] {
  return [...Array(32).keys()].filter((bit) => (mask >>> bit) & 1);
}

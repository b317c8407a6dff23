// rpm's own format, ndb. The file starts with pages of slots, and each slot in use points to a blob that holds one
// header. Its numbers are little-endian.

import { corruptDatabase } from "../parsing.ts";

const PAGE_BYTES = 4096;
const BLOCK_BYTES = 16;
const FORMAT_VERSION = 0;

/** The offsets of the fields, and the size of each structure. The file's header takes the place of two slots. */
const FILE_HEADER = { magic: "RpmP", version: 4, slotPages: 12, bytes: 32 };
const SLOT = { magic: "Slot", packageNumber: 4, firstBlock: 8, blocks: 12, bytes: 16 };
const BLOB_HEAD = { magic: "BlbS", packageNumber: 4, length: 12, bytes: 16 };
const BLOB_TAIL = { magic: "BlbE", length: 4, magicOffset: 8, bytes: 12 };

const hasMagic = (bytes: Buffer, magic: string, offset = 0): boolean =>
  bytes.toString("latin1", offset, offset + magic.length) === magic;

export function* ndbHeaders(path: string, file: Buffer): Generator<Buffer> {
  if (file.length < PAGE_BYTES || !hasMagic(file, FILE_HEADER.magic)) {
    throw corruptDatabase(path, "it is not in the ndb format");
  }
  if (file.readUInt32LE(FILE_HEADER.version) !== FORMAT_VERSION) {
    throw corruptDatabase(path, "its version of the ndb format is unknown");
  }
  const slotsEnd = file.readUInt32LE(FILE_HEADER.slotPages) * PAGE_BYTES;
  if (slotsEnd === 0 || slotsEnd > file.length) {
    throw corruptDatabase(path, "its slots do not fit in the file");
  }

  let claimedBytes = slotsEnd;
  for (let offset = FILE_HEADER.bytes; offset < slotsEnd; offset += SLOT.bytes) {
    if (!hasMagic(file, SLOT.magic, offset)) {
      throw corruptDatabase(path, `the slot at byte ${offset} is damaged`);
    }
    const start = file.readUInt32LE(offset + SLOT.firstBlock) * BLOCK_BYTES;
    if (start === 0) {
      continue;
    }

    const bytes = file.readUInt32LE(offset + SLOT.blocks) * BLOCK_BYTES;
    // Slots that share a blob would make the work grow with the square of the file's size.
    claimedBytes += bytes;
    const fits = start + bytes <= file.length && claimedBytes <= file.length;
    const packageNumber = file.readUInt32LE(offset + SLOT.packageNumber);
    const header = fits && headerInBlob(file.subarray(start, start + bytes), packageNumber);
    if (!header) {
      throw corruptDatabase(path, `the record of package ${packageNumber} is damaged or cut off`);
    }
    yield header;
  }
}

/** Makes the checks that rpm makes when it reads a blob. Returns undefined if one fails. */
function headerInBlob(blob: Buffer, packageNumber: number): Buffer | undefined {
  const room = blob.length - BLOB_HEAD.bytes - BLOB_TAIL.bytes;
  if (room < 0) {
    return undefined;
  }
  const length = blob.readUInt32LE(BLOB_HEAD.length);
  const tail = blob.subarray(-BLOB_TAIL.bytes);
  const isIntact =
    hasMagic(blob, BLOB_HEAD.magic) &&
    blob.readUInt32LE(BLOB_HEAD.packageNumber) === packageNumber &&
    length <= room &&
    tail.readUInt32LE(BLOB_TAIL.length) === length &&
    hasMagic(tail, BLOB_TAIL.magic, BLOB_TAIL.magicOffset);
  return isIntact ? blob.subarray(BLOB_HEAD.bytes, BLOB_HEAD.bytes + length) : undefined;
}

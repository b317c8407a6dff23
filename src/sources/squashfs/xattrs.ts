// Finds the entries of a squashfs that have certain extended attributes. unsquashfs does not list attributes, and
// the kernel shows those of overlayfs only to root, so the tables are read here.

import { posix } from "node:path";
import { EntryBudget } from "../../archive/entry-budget.ts";
import { InstallerError } from "../../core/errors.ts";
import type { Host } from "../../system/exec/host.ts";
import { corruptImage, ImageFile, parsing, readUInt64 } from "../image-file.ts";
import { follow, readTable, type Table } from "./metadata.ts";
import { FIELDS, SUPERBLOCK_BYTES } from "./superblock.ts";

/** Values by name. Only the start of a long value is kept. */
export type Xattrs = ReadonlyMap<string, string>;
type TableReader = (start: number, end: number) => Promise<Table>;

const MAX_VALUE_BYTES = 16;
const NAMESPACES = ["user.", "trusted.", "security."];
/** In an attribute's type: the value is a reference to one that is stored elsewhere. */
const SHARED_VALUE_FLAG = 0x100;
const XATTR_SET_BYTES = 16;
/** Equal sets are stored once, so a real image has far fewer. */
const MAX_ATTRIBUTES = 1_000_000;

const BASIC_FOLDER = 1;
const EXTENDED_FOLDER = 8;
const EXTENDED_FILE = 9;
/** By inode type, where the number of its set of attributes is. */
const XATTR_FIELDS = new Map([
  [EXTENDED_FOLDER, 36],
  [EXTENDED_FILE, 52],
]);
/** A folder's size counts three bytes for . and .., which are not stored. */
const IMPLIED_FOLDER_BYTES = 3;

/** Returns, by path, the attributes among `names` of each file and folder that has any. */
export function findXattrs(host: Host, path: string, names: readonly string[]): Promise<Map<string, Xattrs>> {
  return parsing(async () => {
    const file = new ImageFile(path);
    const superblock = file.read(0, SUPERBLOCK_BYTES);
    const field = (offset: number): number => readUInt64(superblock, offset);
    const read: TableReader = (start, end) =>
      readTable(host, file, superblock.readUInt16LE(FIELDS.compression), { start, end });

    // The offset of a table that is absent has all bits set.
    const hasXattrs = field(FIELDS.xattrTable) < file.size;
    const sets = hasXattrs ? await readSets(file, field(FIELDS.xattrTable), read, names) : undefined;
    if (!sets?.size) {
      return new Map();
    }

    // The folders end where the first block of a later table is. The superblock points at each one's list of blocks.
    const hasFragments = superblock.readUInt32LE(FIELDS.fragmentCount) > 0;
    const laterTables = [FIELDS.idTable, FIELDS.exportTable, ...(hasFragments ? [FIELDS.fragmentTable] : [])]
      .map(field)
      .filter((offset) => offset < file.size)
      .map((offset) => readUInt64(file.read(offset, 8), 0));
    const inodes = await read(field(FIELDS.inodeTable), field(FIELDS.folderTable));
    const folders = await read(field(FIELDS.folderTable), Math.min(...laterTables));
    return findUsers(sets, follow(inodes, superblock, FIELDS.rootInode), inodes, folders);
  });
}

/** Inodes share sets of attributes. Returns those that have any of `names`, by their numbers. */
async function readSets(
  file: ImageFile,
  headerOffset: number,
  read: TableReader,
  names: readonly string[],
): Promise<Map<number, Xattrs>> {
  const header = file.read(headerOffset, 24);
  const setsOffset = readUInt64(header, 16);
  const attributes = await read(readUInt64(header, 0), setsOffset);
  const { bytes: setTable } = await read(setsOffset, headerOffset);

  const sets = new Map<number, Xattrs>();
  let total = 0;
  for (let number = 0; number < header.readUInt32LE(8); number++) {
    const count = setTable.readUInt32LE(number * XATTR_SET_BYTES + 8);
    total += count;
    if (total > MAX_ATTRIBUTES) {
      throw new InstallerError(
        "content",
        `it is past the limit of ${MAX_ATTRIBUTES} distinct extended attributes`,
      );
    }
    const all = readAttributes(attributes, follow(attributes, setTable, number * XATTR_SET_BYTES), count);
    const wanted = new Map<string, string>();
    for (const [name, value] of all) {
      if (names.includes(name)) {
        wanted.set(name, value);
        sets.set(number, wanted);
      }
    }
  }
  return sets;
}

/** Each attribute is its type, the length of its name, the name, the length of its value, and the value. */
function* readAttributes(table: Table, first: Buffer, count: number): Generator<[string, string]> {
  let record = first;
  for (let index = 0; index < count; index++) {
    const type = record.readUInt16LE(0);
    const nameEnd = 4 + record.readUInt16LE(2);
    const stored = record.subarray(nameEnd);
    const value = type & SHARED_VALUE_FLAG ? follow(table, stored, 4) : stored;
    yield [
      `${NAMESPACES[type & 0xff]}${record.toString("latin1", 4, nameEnd)}`,
      value.toString("latin1", 4, 4 + Math.min(value.readUInt32LE(0), MAX_VALUE_BYTES)),
    ];
    record = stored.subarray(4 + stored.readUInt32LE(0));
  }
}

function findUsers(
  sets: Map<number, Xattrs>,
  root: Buffer,
  inodes: Table,
  folders: Table,
): Map<string, Xattrs> {
  const found = new Map<string, Xattrs>();
  const budget = new EntryBudget();
  const seenListings = new Set<number>();
  const pending = [{ path: "/", inode: root }];
  for (let next = pending.pop(); next; next = pending.pop()) {
    const { path, inode } = next;
    const xattrField = XATTR_FIELDS.get(inode.readUInt16LE(0));
    const xattrs = xattrField && sets.get(inode.readUInt32LE(xattrField));
    if (xattrs) {
      found.set(path, xattrs);
    }
    const listing = listingOf(inode, folders);
    if (listing.length === 0) {
      continue;
    }
    if (seenListings.has(listing.byteOffset)) {
      throw corruptImage(`the folder ${JSON.stringify(path)} is in two places`);
    }
    seenListings.add(listing.byteOffset);
    for (const child of folderEntries(listing, inodes)) {
      const childPath = posix.join(path, child.name);
      budget.count(childPath);
      pending.push({ path: childPath, inode: child.inode });
    }
  }
  return found;
}

/** The part of the folder table that belongs to an inode. It is empty for anything but a folder. */
function listingOf(inode: Buffer, folders: Table): Buffer {
  const slice = (block: number, offset: number, size: number): Buffer =>
    folders.at(block, offset).subarray(0, Math.max(size - IMPLIED_FOLDER_BYTES, 0));
  switch (inode.readUInt16LE(0)) {
    case BASIC_FOLDER:
      return slice(inode.readUInt32LE(16), inode.readUInt16LE(26), inode.readUInt16LE(24));
    case EXTENDED_FOLDER:
      return slice(inode.readUInt32LE(24), inode.readUInt16LE(34), inode.readUInt32LE(20));
    default:
      return inode.subarray(0, 0);
  }
}

/** Entries come in runs whose inodes are in one block. A run's count and a name's length are stored less one. */
function* folderEntries(listing: Buffer, inodes: Table): Generator<{ name: string; inode: Buffer }> {
  for (let offset = 0; offset < listing.length; ) {
    const count = listing.readUInt32LE(offset) + 1;
    const block = listing.readUInt32LE(offset + 4);
    offset += 12;
    for (let index = 0; index < count; index++) {
      const nameEnd = offset + 8 + listing.readUInt16LE(offset + 6) + 1;
      yield {
        name: listing.toString("utf8", offset + 8, nameEnd),
        inode: inodes.at(block, listing.readUInt16LE(offset)),
      };
      offset = nameEnd;
    }
  }
}

// The index of an EROFS image, from a walk through its folders.

import { posix } from "node:path";
import { setImmediate } from "node:timers/promises";
import { EntryBudget } from "../../archive/entry-budget.ts";
import { showName } from "../../archive/tar/entry.ts";
import { MAX_PATH } from "../../archive/tar/reader.ts";
import type { Host } from "../../system/exec/host.ts";
import { corruptImage, parsing, readUInt64 } from "../image-file.ts";
import { ImageIndex, type IndexEntry } from "../index/image-index.ts";
import { DataReader } from "./data.ts";
import { type Inode, readInode } from "./inode.ts";
import type { Superblock } from "./superblock.ts";

/** An entry of a folder has the inode's number, and then the offset of its name in the block. */
const DIRENT_BYTES = 12;
const NAME_OFFSET_FIELD = 8;

export function readErofsIndex(host: Host, superblock: Superblock): Promise<ImageIndex> {
  return parsing(() => walk(host, superblock));
}

async function walk(host: Host, superblock: Superblock): Promise<ImageIndex> {
  const data = new DataReader(host, superblock);
  const budget = new EntryBudget();
  const entries = new Map<string, IndexEntry & { readonly inodeNumber: number }>();
  const seenInodes = new Set<number>();

  const pending = [{ path: "/", inodeNumber: superblock.rootInode }];
  for (let next = pending.pop(); next; next = pending.pop()) {
    const { path, inodeNumber } = next;
    const inode = readInode(superblock, inodeNumber);
    const { type, mode, uid, gid } = inode;
    const isHardLink = seenInodes.has(inodeNumber);
    seenInodes.add(inodeNumber);
    checkInode(path, inode, isHardLink);

    const size = type === "file" ? inode.size : 0;
    const target = type === "symlink" ? (await data.read(inode)).toString() : undefined;
    budget.countText(target?.length ?? 0);
    entries.set(path, {
      type,
      mode,
      uid,
      gid,
      size,
      storedBytes: isHardLink ? 0 : size,
      target,
      inodeNumber,
    });
    if (type !== "directory") {
      continue;
    }

    for (const child of folderEntries(await data.read(inode), superblock.blockBytes)) {
      const childPath = posix.join(path, child.name);
      if (child.name === "." || child.name === "..") {
        budget.countText(child.name.length);
      } else {
        budget.count(childPath);
        pending.push({ path: childPath, inodeNumber: child.inodeNumber });
      }
    }
    // Reads are synchronous, and a cancellation arrives only through the event loop.
    await setImmediate();
    host.signal.throwIfAborted();
  }

  return new ImageIndex(entries, (path) => {
    const entry = entries.get(path);
    return entry && parsing(() => data.read(readInode(superblock, entry.inodeNumber)));
  });
}

function checkInode(path: string, { type, size }: Inode, isHardLink: boolean): void {
  if (path === "/" && type !== "directory") {
    throw corruptImage("its root is no folder");
  }
  if (type === "directory" && isHardLink) {
    throw corruptImage(`the folder ${showName(path)} is in two places`);
  }
  if (type === "symlink" && size > MAX_PATH) {
    throw corruptImage(`the target of ${showName(path)} is longer than ${MAX_PATH} bytes`);
  }
}

/** Each block of a folder holds its entries, and then their names. */
function* folderEntries(
  folder: Buffer,
  blockBytes: number,
): Generator<{ name: string; inodeNumber: number }> {
  for (let blockStart = 0; blockStart < folder.length; blockStart += blockBytes) {
    const block = folder.subarray(blockStart, blockStart + blockBytes);
    const namesStart = block.readUInt16LE(NAME_OFFSET_FIELD);
    if (namesStart < DIRENT_BYTES) {
      throw corruptImage("a folder has a block without entries");
    }
    for (let offset = 0; offset < namesStart; offset += DIRENT_BYTES) {
      const following = offset + DIRENT_BYTES;
      const nameEnd =
        following < namesStart ? block.readUInt16LE(following + NAME_OFFSET_FIELD) : block.length;
      // The last name ends with the block, or at a NUL.
      const [name] = block
        .toString("utf8", block.readUInt16LE(offset + NAME_OFFSET_FIELD), nameEnd)
        .split("\0", 1);
      if (!name || name.includes("/")) {
        throw corruptImage("a folder has an entry with an invalid name");
      }
      yield { name, inodeNumber: readUInt64(block, offset) };
    }
  }
}

import { createReadStream } from "node:fs";
import { open, stat } from "node:fs/promises";
import { join, posix } from "node:path";
import { EntryBudget } from "../archive/entry-budget.ts";
import { FileSource } from "../archive/tar/byte-source.ts";
import { type TarEntry, toByteString } from "../archive/tar/entry.ts";
import { readTar } from "../archive/tar/reader.ts";
import { InstallerError, unreadable } from "../core/errors.ts";
import { resolveScoped } from "../core/paths.ts";
import { MiB } from "../core/sizes.ts";
import type { Host } from "../system/exec/host.ts";
import { uncompressedCopyOf } from "./compressed-archive.ts";

/** The files of a local image, in a folder or in a tar archive. */
export interface FileSet {
  /** The folder or the archive. */
  readonly path: string;
  size(name: string): Promise<number>;
  read(name: string): AsyncIterable<Buffer>;
}

const MAX_MEMBERS = 100_000;

async function* readRange(path: string, start: number, length: number): AsyncGenerator<Buffer> {
  if (length === 0) {
    return;
  }
  try {
    yield* createReadStream(path, { start, end: start + length - 1, highWaterMark: MiB });
  } catch (error) {
    throw unreadable(path, error);
  }
}

/** Refuses anything but a regular file, since reading a device or a FIFO might never end. */
async function sizeOfFile(path: string): Promise<number> {
  const stats = await stat(path).catch((error: unknown) => Promise.reject(unreadable(path, error)));
  if (!stats.isFile()) {
    throw new InstallerError("content", `${path} is not a file`);
  }
  return stats.size;
}

export function folderFiles(folder: string): FileSet {
  const size = (name: string): Promise<number> => sizeOfFile(join(folder, name));
  return {
    path: folder,
    size,
    async *read(name) {
      yield* readRange(join(folder, name), 0, await size(name));
    },
  };
}

/** Members are read in place, so only a compressed archive is copied. */
export async function archiveFiles(host: Host, given: string): Promise<FileSet> {
  const path = await uncompressedCopyOf(host, given, await sizeOfFile(given));
  const members = await indexArchive(path);
  const find = (name: string): Member => {
    const realName = resolveScoped(toByteString(name), (step) => members.get(step)?.linkTarget);
    const member = members.get(realName ?? "");
    if (!member) {
      throw new InstallerError("content", `the archive has no ${JSON.stringify(name)}`);
    }
    return member;
  };
  return {
    path,
    size: async (name) => find(name).size,
    async *read(name) {
      const { start, size } = find(name);
      yield* readRange(path, start, size);
    },
  };
}

interface Member {
  /** The offset of the member's data in the archive. */
  readonly start: number;
  readonly size: number;
  readonly linkTarget?: string;
}

async function indexArchive(path: string): Promise<Map<string, Member>> {
  const archiveBytes = await sizeOfFile(path);
  const file = await open(path).catch((error: unknown) => Promise.reject(unreadable(path, error)));
  try {
    const source = new FileSource(file, archiveBytes);
    const members = new Map<string, Member>();
    const budget = new EntryBudget();
    for await (const entry of readTar(source)) {
      if (members.size === MAX_MEMBERS) {
        throw new InstallerError("content", `the archive has more than ${MAX_MEMBERS} files`);
      }
      budget.count(entry.path);
      budget.countText(entry.linkTarget.length);
      const member = { start: source.position, size: entry.size, linkTarget: asSymlinkTarget(entry) };
      members.set(posix.resolve("/", entry.path), member);
    }
    return members;
  } finally {
    await file.close();
  }
}

/** A hard link names its target from the archive's root, so it resolves like an absolute symlink. */
function asSymlinkTarget({ type, linkTarget }: TarEntry): string | undefined {
  if (type === "hardlink") {
    return `/${linkTarget}`;
  }
  return type === "symlink" ? linkTarget : undefined;
}

import { createReadStream } from "node:fs";
import { open, stat } from "node:fs/promises";
import { join, posix } from "node:path";
import { compressionOf } from "../archive/compression.ts";
import { FileSource } from "../archive/tar/byte-source.ts";
import { toByteString } from "../archive/tar/entry.ts";
import { readTar } from "../archive/tar/reader.ts";
import { InstallerError, unreadable } from "../core/errors.ts";
import { resolveScoped } from "../core/paths.ts";
import { MiB } from "../core/sizes.ts";

/** The files of a local image, in a folder or in a tar archive. */
export interface FileSet {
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

/** Anything but a regular file might never end. */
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
    size,
    async *read(name) {
      yield* readRange(join(folder, name), 0, await size(name));
    },
  };
}

/** Members are read where they lie, so the archive is never copied. */
export async function archiveFiles(path: string): Promise<FileSet> {
  const members = await indexArchive(path);
  const find = (name: string): Member => {
    const member = members.get(resolveScoped(toByteString(name), (link) => members.get(link)?.link) ?? "");
    if (!member) {
      throw new InstallerError("content", `the archive has no ${JSON.stringify(name)}`);
    }
    return member;
  };
  return {
    size: async (name) => find(name).size,
    async *read(name) {
      const { start, size } = find(name);
      yield* readRange(path, start, size);
    },
  };
}

interface Member {
  readonly start: number;
  readonly size: number;
  readonly link?: string;
}

async function indexArchive(path: string): Promise<Map<string, Member>> {
  const bytes = await sizeOfFile(path);
  const file = await open(path).catch((error: unknown) => Promise.reject(unreadable(path, error)));
  try {
    const compression = compressionOf(await new FileSource(file, bytes).read(8));
    if (compression) {
      throw new InstallerError("content", `the archive is compressed with ${compression}`, {
        hint: `decompress it first: ${compression} -d`,
      });
    }
    const source = new FileSource(file, bytes);
    const members = new Map<string, Member>();
    for await (const { path: name, type, size, linkTarget } of readTar(source)) {
      if (members.size === MAX_MEMBERS) {
        throw new InstallerError("content", `the archive has more than ${MAX_MEMBERS} files`);
      }
      const link = type === "symlink" ? linkTarget : type === "hardlink" ? `/${linkTarget}` : undefined;
      members.set(posix.resolve("/", name), { start: source.position, size, link });
    }
    return members;
  } finally {
    await file.close();
  }
}

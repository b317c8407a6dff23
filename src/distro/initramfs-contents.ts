// Reads an initramfs: cpio archives one after another, of which the last ones may be compressed.

import { closeSync, constants, createReadStream, openSync, statSync } from "node:fs";
import { pipeline } from "node:stream/promises";
import { type CpioHeader, padded, readCpioHeader } from "../archive/cpio.ts";
import { startDecompression } from "../archive/decompression-tools.ts";
import { StreamSource } from "../archive/tar/byte-source.ts";
import { readExactly } from "../archive/tar/fields.ts";
import { KiB, MiB } from "../core/sizes.ts";
import { readRaw } from "../system/block/raw.ts";
import type { Host } from "../system/exec/host.ts";
import { hasTool } from "../system/exec/tools.ts";

const MAX_ENTRIES = 200_000;
/** Of names and symlink targets together. */
const MAX_NAMES_BYTES = 32 * MiB;
const MAX_TEXTS = 100;
const MAX_TEXT_BYTES = 256 * KiB;

/** The tools that undo the kernel's compressions, by the first bytes of the data. */
const DECOMPRESSORS: Readonly<Record<string, string>> = {
  "1f8b": "gzip",
  "28b52ffd": "zstd",
  fd377a58: "xz",
  "425a68": "bzip2",
  "02214c18": "lz4",
};

export interface InitramfsContents {
  /** The paths of all entries, without a leading slash. */
  readonly names: string[];
  /** The content of the files that were asked for, by their paths. */
  readonly texts: Map<string, string>;
}

/** Called for each entry. It may read the entry's data, or a part of it, from `source`. */
export type EntryVisitor = (header: CpioHeader, source: StreamSource) => Promise<void>;

/** Reads the file from `start`, where an archive begins. Undefined unless all of that could be read. */
export async function readInitramfs(
  host: Host,
  file: string,
  keepsText: (name: string) => boolean,
  start = 0,
  end = Number.POSITIVE_INFINITY,
): Promise<InitramfsContents | undefined> {
  const names: string[] = [];
  const texts = new Map<string, string>();
  const visit: EntryVisitor = async ({ name, size }, source) => {
    names.push(name);
    if (!keepsText(name)) {
      return;
    }
    if (size > MAX_TEXT_BYTES || texts.size >= MAX_TEXTS) {
      throw new Error("its settings are too large");
    }
    texts.set(name, (await readExactly(source, size)).toString());
  };
  const walked = await walkInitramfs(host, file, visit, { start, bytes: end });
  return walked && names.length > 0 ? { names, texts } : undefined;
}

/**
 * Visits the entries from `start` up to `bytes` into the file. Returns the name of the tool that compressed the last
 * archive, if one did, or undefined unless all could be read.
 */
export async function walkInitramfs(
  host: Host,
  file: string,
  visit: EntryVisitor,
  { start = 0, bytes = Number.POSITIVE_INFINITY },
): Promise<{ compressor?: string } | undefined> {
  const end = Math.max(bytes - 1, 0);
  const plain = createReadStream(file, { start, end });
  try {
    const plainBytes = await readArchives(new StreamSource(plain), visit);
    if (plainBytes === undefined) {
      return {};
    }
    return { compressor: await readCompressed(host, file, { start: start + plainBytes, end }, visit) };
  } catch {
    host.signal.throwIfAborted();
    return undefined;
  } finally {
    plain.destroy();
  }
}

/** Returns the tool's name. */
async function readCompressed(
  host: Host,
  file: string,
  range: { start: number; end: number },
  visit: EntryVisitor,
): Promise<string> {
  const magic = readRaw(file, range.start, 4).toString("hex");
  const tool = Object.entries(DECOMPRESSORS).find(([prefix]) => magic.startsWith(prefix))?.[1];
  if (!tool || !hasTool(tool)) {
    throw new Error("its compression is unknown");
  }
  // It is faster if the tool reads the file itself.
  const fd = range.start === 0 && range.end >= statSync(file).size - 1 ? openSync(file, "r") : undefined;
  const filter = startDecompression(host, tool, { stdin: fd });
  const fed = fd === undefined ? pipeline(createReadStream(file, range), filter.stdin) : closeSync(fd);
  const ended = Promise.allSettled([fed, filter.result]);
  try {
    if ((await readArchives(new StreamSource(filter.stdout), visit)) !== undefined) {
      throw new Error("it holds something other than archives");
    }
    if ((await filter.result).status !== 0) {
      throw new Error("it cannot be decompressed");
    }
    return tool;
  } finally {
    filter.stop();
    filter.stdout.destroy();
    await ended;
  }
}

/** Visits the entries of plain archives. Returns the position of whatever follows them, if anything does. */
async function readArchives(source: StreamSource, visit: EntryVisitor): Promise<number | undefined> {
  let namesBytes = 0;
  for (let count = 0; count < MAX_ENTRIES && namesBytes <= MAX_NAMES_BYTES; ) {
    const position = source.position;
    const start = await source.read(4);
    if (start.length === 0) {
      return undefined;
    }
    if (start.every((byte) => byte === 0)) {
      continue;
    }
    const header = await readCpioHeader(source, start);
    if (!header) {
      return position;
    }
    const isSymlink = (header.mode & constants.S_IFMT) === constants.S_IFLNK;
    namesBytes += header.name.length + (isSymlink ? header.size : 0);
    const next = source.position + padded(header.size);
    await visit(header, source);
    await source.skip(next - source.position);
    count++;
  }
  throw new Error("it has too many entries, or too long names");
}

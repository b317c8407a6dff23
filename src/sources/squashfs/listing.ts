// The index of a squashfs, from unsquashfs's listing. It shows neither holes nor hard links.

import { EntryBudget } from "../../archive/entry-budget.ts";
import type { Host } from "../../system/exec/host.ts";
import { unreadableImage } from "../extraction.ts";
import { ImageIndex, type IndexEntry } from "../index/image-index.ts";

/** A line of `unsquashfs -llnumeric`: type and mode, owner, size or device numbers, date, time, and ./path. */
const LINE = /^(.)(\S{9}) (\d+)\/(\d+) +(\d+|\d+, *\d+) \S+ \S+ \.(\/.*|)$/s;
const WHITEOUT = /^c\S+ \S+ +0, *0 /;
const TYPES: Readonly<Record<string, IndexEntry["type"]>> = { "-": "file", d: "directory", l: "symlink" };

/**
 * Listing the entries also shows that the image's inode and directory tables are intact. `onWhiteout` gets the path
 * of each character device 0:0, which in a layer stands for a deletion.
 */
export async function readSquashfsIndex(
  host: Host,
  file: string,
  onWhiteout?: (path: string) => void,
): Promise<ImageIndex> {
  const entries = new Map<string, IndexEntry>();
  const budget = new EntryBudget();
  const { status, lastOutput } = await host.run(["unsquashfs", "-llnumeric", "-dest", ".", file], {
    accept: "all",
    onStdout(line) {
      const parsed = parseLine(line);
      if (parsed) {
        budget.count(parsed.path);
        budget.countText(parsed.entry.target?.length ?? 0);
        entries.set(parsed.path, parsed.entry);
      }
      if (parsed && WHITEOUT.test(line)) {
        onWhiteout?.(parsed.path);
      }
    },
  });
  if (status !== 0) {
    throw unreadableImage("unsquashfs", lastOutput);
  }
  return new ImageIndex(entries, (path) => readFile(host, file, path, entries.get(path)?.size ?? 0));
}

function parseLine(line: string): { path: string; entry: IndexEntry } | undefined {
  const [, letter = "", permissions = "", uid, gid, length, name] = LINE.exec(line) ?? [];
  if (name === undefined) {
    return undefined;
  }
  const type = TYPES[letter] ?? "special";
  const size = type === "file" ? Number(length) : 0;
  const entry = {
    type,
    mode: parseMode(permissions),
    uid: Number(uid),
    gid: Number(gid),
    size,
    storedBytes: size,
  };
  if (type !== "symlink") {
    return { path: name || "/", entry };
  }
  // A symlink is listed as "path -> target". Either may itself hold an arrow, but the size is the target's length.
  const target = Buffer.from(name).subarray(-Number(length)).toString();
  return { path: name.slice(0, -` -> ${target}`.length), entry: { ...entry, target } };
}

/** Parses ls's `rwxr-sr-t`, in which s and t stand for the execute bit and a special one, and S and T for the latter alone. */
function parseMode(permissions: string): number {
  let mode = 0;
  for (const [index, letter] of [...permissions].entries()) {
    if ("rwxst".includes(letter)) {
      mode |= 0o400 >> index;
    }
    if ("sStT".includes(letter)) {
      mode |= 0o4000 >> Math.floor(index / 3);
    }
  }
  return mode;
}

async function readFile(host: Host, file: string, path: string, size: number): Promise<Buffer> {
  const cat = host.pipe(["unsquashfs", "-cat", "-no-wildcards", file, path], { accept: "all" });
  cat.stdin.end();
  const [content, { status, lastOutput }] = await Promise.all([collect(cat.stdout, size), cat.result]);
  if (status !== 0) {
    throw unreadableImage("unsquashfs", lastOutput);
  }
  return content;
}

/** Fills one buffer, since joining the chunks afterwards would take twice the memory. */
async function collect(chunks: AsyncIterable<Buffer>, size: number): Promise<Buffer> {
  const content = Buffer.allocUnsafe(size);
  let filled = 0;
  for await (const chunk of chunks) {
    filled += chunk.copy(content, filled);
  }
  return content.subarray(0, filled);
}

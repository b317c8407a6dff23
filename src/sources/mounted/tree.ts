// The entries of an image that the kernel has mounted.

import { lstatSync, readdirSync, readFileSync, readlinkSync, type Stats } from "node:fs";
import { posix } from "node:path";
import { setImmediate } from "node:timers/promises";
import { EntryBudget } from "../../archive/entry-budget.ts";
import { showName, toByteString } from "../../archive/tar/entry.ts";
import { InstallerError, reasonOf } from "../../core/errors.ts";
import type { Host } from "../../system/exec/host.ts";
import { ImageIndex, type IndexEntry } from "../index/image-index.ts";
import { typeOf } from "../index/system-files.ts";

const STAT_BLOCK_BYTES = 512;

/** The data of a file, without its holes. */
export function allocatedBytes(stats: Stats): number {
  return stats.isFile() ? Math.min(stats.size, stats.blocks * STAT_BLOCK_BYTES) : 0;
}

/** Yields each entry, a folder before its content. Paths are byte strings, since a name need not be valid UTF-8. */
export async function* walkMounted(host: Host, folder: string): AsyncGenerator<[string, Stats]> {
  const budget = new EntryBudget();
  const pending = ["/"];
  for (let path = pending.pop(); path !== undefined; path = pending.pop()) {
    // overlayfs lists a whiteout in a folder that only one layer has, though nothing can be opened by that name.
    const stats = reading(folder, path, (location) => lstatSync(location, { throwIfNoEntry: false }));
    if (!stats) {
      continue;
    }
    budget.countText(stats.isSymbolicLink() ? stats.size : 0);
    yield [path, stats];

    if (stats.isDirectory()) {
      for (const name of reading(folder, path, (location) => readdirSync(location, "latin1")).reverse()) {
        const child = posix.join(path, name);
        budget.count(child);
        pending.push(child);
      }
      // The calls above are synchronous, and a cancellation arrives only through the event loop.
      await setImmediate();
      host.signal.throwIfAborted();
    }
  }
}

/** The index can read files for as long as the image stays mounted. */
export async function readMountedIndex(host: Host, folder: string): Promise<ImageIndex> {
  const entries = new Map<string, IndexEntry>();
  const linkedInodes = new Set<number>();
  for await (const [path, stats] of walkMounted(host, folder)) {
    entries.set(Buffer.from(path, "latin1").toString(), {
      type: typeOf(stats),
      mode: stats.mode & 0o7777,
      uid: stats.uid,
      gid: stats.gid,
      size: stats.isFile() ? stats.size : 0,
      storedBytes: linkedInodes.has(stats.ino) ? 0 : allocatedBytes(stats),
      target: stats.isSymbolicLink() ? reading(folder, path, (link) => readlinkSync(link)) : undefined,
    });
    if (stats.nlink > 1) {
      linkedInodes.add(stats.ino);
    }
  }
  return new ImageIndex(entries, (path) => reading(folder, toByteString(path), (file) => readFileSync(file)));
}

function reading<T>(folder: string, path: string, read: (location: Buffer) => T): T {
  try {
    return read(Buffer.from(folder + path, "latin1"));
  } catch (cause) {
    throw new InstallerError(
      "content",
      `the kernel cannot read ${showName(path)} in it: ${reasonOf(cause)}`,
      {
        cause,
      },
    );
  }
}

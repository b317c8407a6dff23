// Reads a folder into memory, and merges three versions of it. Files are compared whole, never line by line.

import { createHash } from "node:crypto";
import { lstatSync, readdirSync, readlinkSync } from "node:fs";
import { ignoring } from "../../core/errors.ts";
import { childPath } from "../../core/paths.ts";
import { digestAttributes } from "../../sources/difference/attributes.ts";
import type { Host } from "../../system/exec/host.ts";
import { blocksOf } from "../../system/files/ranges.ts";

/** What the merge compares of a file or folder. Names are byte strings: latin1, with one character for each byte. */
export interface Entry {
  /** Includes the file type. */
  readonly mode: number;
  readonly uid: number;
  readonly gid: number;
  /** A hash of the content, a link's target, or a device's number. */
  readonly data: string;
  /** A digest of the ACLs and other extended attributes, if it has any. */
  attributes?: string;
  readonly children?: ReadonlyMap<string, Entry>;
}

/** Joins an ordinary path and a byte string, which need not be valid UTF-8. */
export function bytePath(folder: string, path: string): Buffer {
  return Buffer.concat([Buffer.from(folder), Buffer.from(path, "latin1")]);
}

/** Leaves out the paths that `isSkipped` picks, and sockets, which cannot be copied. */
export function readTree(folder: string, isSkipped: (path: string) => boolean, path = ""): Entry | undefined {
  const location = bytePath(folder, path);
  const stats = isSkipped(path) ? undefined : ignoring(["ENOENT", "ENOTDIR"], () => lstatSync(location));
  if (!stats || stats.isSocket()) {
    return undefined;
  }

  const { mode, uid, gid } = stats;
  if (stats.isFile()) {
    const hash = createHash("sha256");
    for (const block of blocksOf(location, 0, stats.size)) {
      hash.update(block);
    }
    return { mode, uid, gid, data: hash.digest("hex") };
  }
  if (stats.isSymbolicLink()) {
    return { mode, uid, gid, data: readlinkSync(location, "latin1") };
  }
  if (!stats.isDirectory()) {
    return { mode, uid, gid, data: String(stats.rdev) };
  }

  const children = new Map<string, Entry>();
  for (const name of readdirSync(location, "latin1")) {
    const child = readTree(folder, isSkipped, `${path}/${name}`);
    if (child) {
      children.set(name, child);
    }
  }
  return { mode, uid, gid, data: "", children };
}

/** Like `readTree`, with the entries' attributes. */
export async function readTreeWithAttributes(
  host: Host,
  folder: string,
  isSkipped: (path: string) => boolean,
): Promise<Entry | undefined> {
  const tree = readTree(folder, isSkipped);
  const entries = new Map(entriesIn(tree));
  for (const [path, digest] of await digestAttributes(host, folder, [...entries.keys()])) {
    const entry = entries.get(path);
    if (entry) {
      entry.attributes = digest;
    }
  }
  return tree;
}

/** Every entry with its path, each folder before what is in it. */
export function* entriesIn(entry: Entry | undefined, path = "/"): Generator<[string, Entry]> {
  if (entry) {
    yield [path, entry];
  }
  for (const [name, child] of entry?.children ?? []) {
    yield* entriesIn(child, childPath(path, name));
  }
}

/** Whether two folders have different things at `path`, which is text and not a byte string. */
export function differsAt(first: string, second: string, path: string): boolean {
  const [a, b] = [first, second].map((folder) => readTree(folder + path, () => false));
  return !isSameTree(a, b);
}

/**
 * A digest that changes with any change in a folder, and needs no file to be read: the kernel moves an entry's change
 * time, and no call sets it. Undefined if the folder is missing, or its filesystem keeps only whole seconds.
 */
export function stampOfTree(folder: string): string | undefined {
  const hash = createHash("sha256");
  const add = (path: string): boolean => {
    const location = bytePath(folder, path);
    const stats = lstatSync(location, { throwIfNoEntry: false });
    hash.update(`${path}\0${stats?.ino} ${stats?.ctimeMs}\0`, "latin1");
    const names = stats?.isDirectory() ? readdirSync(location, "latin1") : [];
    return stats !== undefined && stats.ctimeMs % 1000 !== 0 && names.every((name) => add(`${path}/${name}`));
  };
  return add("") ? hash.digest("hex") : undefined;
}

/** Ignores the children of a folder. */
export function isSameEntry(a: Entry | undefined, b: Entry | undefined): boolean {
  return (
    a?.mode === b?.mode &&
    a?.uid === b?.uid &&
    a?.gid === b?.gid &&
    a?.data === b?.data &&
    a?.attributes === b?.attributes
  );
}

export function isSameTree(a: Entry | undefined, b: Entry | undefined): boolean {
  return (
    isSameEntry(a, b) &&
    a?.children?.size === b?.children?.size &&
    [...(a?.children ?? [])].every(([name, child]) => isSameTree(child, b?.children?.get(name)))
  );
}

/** A three-way merge. Where both sides changed something, the local side stays, and its path joins `conflicts`. */
export function mergeTrees(
  base: Entry | undefined,
  local: Entry | undefined,
  incoming: Entry | undefined,
  conflicts: string[],
  path = "",
): Entry | undefined {
  if (isSameTree(base, local)) {
    return incoming;
  }
  if (isSameTree(base, incoming) || isSameTree(local, incoming)) {
    return local;
  }

  // Both sides changed it. Only a local folder can be merged further: with the image's folder, or with its deletion.
  const counterpart = incoming ?? base;
  if (!local?.children || !counterpart?.children) {
    conflicts.push(path);
    return local;
  }
  const children = mergeChildren(base, local, incoming, conflicts, path);

  if (isSameEntry(base, local)) {
    // A folder that the image deleted stays only for the sake of what is left in it.
    return incoming || children.size > 0 ? { ...(incoming ?? local), children } : undefined;
  }
  if (!isSameEntry(base, incoming) && !isSameEntry(local, incoming)) {
    conflicts.push(path);
  }
  return { ...local, children };
}

function mergeChildren(
  base: Entry | undefined,
  local: Entry,
  incoming: Entry | undefined,
  conflicts: string[],
  path: string,
): Map<string, Entry> {
  const children = new Map<string, Entry>();
  for (const name of namesIn(local.children, incoming?.children)) {
    const childOf = (folder: Entry | undefined): Entry | undefined => folder?.children?.get(name);
    const merged = mergeTrees(childOf(base), childOf(local), childOf(incoming), conflicts, `${path}/${name}`);
    if (merged) {
      children.set(name, merged);
    }
  }
  return children;
}

function namesIn(first: Entry["children"], second: Entry["children"]): Set<string> {
  return new Set([...(first?.keys() ?? []), ...(second?.keys() ?? [])]);
}

export interface Changes {
  readonly remove: string[];
  /** A folder comes before its children, and is to be copied without them. */
  readonly copy: string[];
}

/** What turns the tree `from` into `to`. */
export function changesBetween(
  from: Entry | undefined,
  to: Entry | undefined,
  path = "",
  changes: Changes = { remove: [], copy: [] },
): Changes {
  const staysFolder = from?.children && to?.children;
  if (!isSameEntry(from, to)) {
    if (from && !staysFolder) {
      changes.remove.push(path);
    }
    if (to) {
      changes.copy.push(path);
    }
  }

  const oldChildren = staysFolder ? from.children : undefined;
  for (const name of namesIn(oldChildren, to?.children)) {
    changesBetween(oldChildren?.get(name), to?.children?.get(name), `${path}/${name}`, changes);
  }
  return changes;
}

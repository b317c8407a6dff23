// The three-way merge of /etc on disk. tables.ts merges the account tables, and tree.ts everything else.

import { chmodSync, chownSync, lstatSync, rmSync } from "node:fs";
import { writeAtomically } from "../../core/atomic-write.ts";
import type { Host } from "../../system/exec/host.ts";
import { copyEntries } from "../../system/files/entries.ts";
import { RootFiles } from "../../system/files/root-files.ts";
import { CONFLICTS } from "../state/paths.ts";
import { mergeTables, TABLE_NAMES, type Tables } from "./tables.ts";
import {
  bytePath,
  changesBetween,
  type Entry,
  isSameEntry,
  mergeTrees,
  readTreeWithAttributes,
} from "./tree.ts";

/** A path in /etc, as a path in a copy of that folder. */
export const withinEtc = (path: string): string => path.slice("/etc".length) || "/";

/** Caches, stamps and locks that belong to one root. systemd rebuilds the caches where `.updated` is missing. */
export const NOT_MERGED = ["/ld.so.cache", "/.updated", "/.pwd.lock", withinEtc(CONFLICTS)];
/** Both sides routinely change the machine's own files and the tables' backups, so these conflicts are not reported. */
const EXPECTED_CONFLICTS =
  /^\/(fstab|crypttab|machine-id|hostname|(passwd|shadow|group|gshadow|subuid|subgid)-)$/;

type Folders = Readonly<Record<"base" | "local" | "target", string>>;

/** Reads as latin1, so that any bytes are written back unchanged. */
export function readTables(etc: string): Tables {
  const present = TABLE_NAMES.filter((name) =>
    lstatSync(`${etc}/${name}`, { throwIfNoEntry: false })?.isFile(),
  );
  return Object.fromEntries(
    present.map((name) => [name, new RootFiles(etc).readBytes(`/${name}`)?.toString("latin1")]),
  );
}

export function writeTables(etc: string, tables: Tables): void {
  const current = readTables(etc);
  for (const name of TABLE_NAMES) {
    const text = tables[name];
    if (text !== undefined && text !== current[name]) {
      writeAtomically(`${etc}/${name}`, Buffer.from(text, "latin1"));
    }
  }
}

/**
 * Applies to the folder `target` what changed from `base` to `local`, and returns the paths that conflict.
 * It is safe to run again after an interruption. `skipped` are paths that stay as `target` has them.
 */
export async function mergeEtc(
  host: Host,
  { base, local, target }: Folders,
  skipped: readonly string[] = [],
): Promise<string[]> {
  const conflicts: string[] = [];
  const tables = mergeTables(readTables(base), readTables(local), readTables(target), conflicts);
  const isSkipped = (path: string): boolean => NOT_MERGED.includes(path) || skipped.includes(path);
  const trees = await Promise.all(
    [base, local, target].map((folder) => readTreeWithAttributes(host, folder, isSkipped)),
  );
  const [baseTree, localTree, incoming] = trees.map((tree) => withoutChildren(tree, Object.keys(tables)));
  const merged = mergeTrees(baseTree, localTree, incoming, conflicts);

  const { remove, copy } = changesBetween(incoming, merged);
  for (const path of remove) {
    rmSync(bytePath(target, path), { recursive: true });
  }
  await copyEntries(host, local, target, copy);
  writeTables(target, tables);
  for (const name of Object.keys(tables)) {
    const versions = trees.map((tree) => tree?.children?.get(name));
    await mergeMetadata(host, { base, local, target }, `/${name}`, versions, conflicts);
  }

  // The paths are byte strings, and are shown as UTF-8.
  return conflicts
    .filter((path) => !EXPECTED_CONFLICTS.test(path))
    .map((path) => `/etc${Buffer.from(path, "latin1")}`)
    .sort();
}

function withoutChildren(folder: Entry | undefined, names: readonly string[]): Entry | undefined {
  const children = [...(folder?.children ?? [])].filter(([name]) => !names.includes(name));
  return folder && { ...folder, children: new Map(children) };
}

/** A table's owner, mode and attributes merge separately from its records. `versions` are the base, local and incoming ones. */
async function mergeMetadata(
  host: Host,
  { local, target }: Folders,
  path: string,
  versions: readonly (Entry | undefined)[],
  conflicts: string[],
): Promise<void> {
  const [baseEntry, localEntry, incoming] = versions.map((entry) => entry && { ...entry, data: "" });
  const merged = mergeTrees(baseEntry, localEntry, incoming, conflicts, path);
  if (merged && !isSameEntry(merged, incoming)) {
    chownSync(target + path, merged.uid, merged.gid);
    chmodSync(target + path, merged.mode & 0o7777);
  }
  // A table that was written anew has no attributes. To cp, an ACL is a part of the mode.
  if (merged?.attributes && merged.attributes === localEntry?.attributes) {
    await host.run(["cp", "--attributes-only", "--preserve=mode,xattr", "--", local + path, target + path]);
  }
}

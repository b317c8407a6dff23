// The three-way merge of /etc on disk. tables.ts merges the account tables, and tree.ts everything else.

import { chmodSync, chownSync, lstatSync, readFileSync, rmSync } from "node:fs";
import { writeAtomically } from "../../core/atomic-write.ts";
import { allSettledOrThrow } from "../../core/wait.ts";
import type { Host } from "../../system/exec/host.ts";
import { mergeTables, TABLE_NAMES, type Tables } from "./tables.ts";
import { bytePath, changesBetween, type Entry, isSameEntry, mergeTrees, readTree } from "./tree.ts";

/** Caches, stamps and locks that belong to one root. systemd rebuilds the caches where `.updated` is missing. */
const NOT_MERGED = ["/ld.so.cache", "/.updated", "/.pwd.lock"];
/** Both sides routinely change the machine's own files and the tables' backups, so these conflicts are not reported. */
const EXPECTED_CONFLICTS =
  /^\/(fstab|crypttab|machine-id|hostname|(passwd|shadow|group|gshadow|subuid|subgid)-)$/;

type Folders = Readonly<Record<"base" | "local" | "target", string>>;

/** Reads as latin1, so that any bytes are written back unchanged. */
export function readTables(etc: string): Tables {
  const present = TABLE_NAMES.filter((name) =>
    lstatSync(`${etc}/${name}`, { throwIfNoEntry: false })?.isFile(),
  );
  return Object.fromEntries(present.map((name) => [name, readFileSync(`${etc}/${name}`, "latin1")]));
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
 * It is safe to run again after an interruption.
 */
export async function mergeEtc(host: Host, { base, local, target }: Folders): Promise<string[]> {
  const conflicts: string[] = [];
  const tables = mergeTables(readTables(base), readTables(local), readTables(target), conflicts);
  const isSkipped = (path: string): boolean =>
    NOT_MERGED.includes(path) || Object.hasOwn(tables, path.slice(1));
  const incoming = readTree(target, isSkipped);
  const merged = mergeTrees(readTree(base, isSkipped), readTree(local, isSkipped), incoming, conflicts);

  const { remove, copy } = changesBetween(incoming, merged);
  for (const path of remove) {
    rmSync(bytePath(target, path), { recursive: true });
  }
  await copyEntries(host, local, target, copy);
  for (const name of Object.keys(tables)) {
    mergeOwnerAndMode({ base, local, target }, `/${name}`, conflicts);
  }
  writeTables(target, tables);

  // The paths are byte strings, and are shown as UTF-8.
  return conflicts
    .filter((path) => !EXPECTED_CONFLICTS.test(path))
    .map((path) => `/etc${Buffer.from(path, "latin1")}`)
    .sort();
}

/** A table's owner and mode merge separately from its records. */
function mergeOwnerAndMode({ base, local, target }: Folders, path: string, conflicts: string[]): void {
  const entryIn = (etc: string): Entry | undefined => {
    const stats = lstatSync(`${etc}${path}`, { throwIfNoEntry: false });
    return stats && { mode: stats.mode, uid: stats.uid, gid: stats.gid, data: "" };
  };
  const incoming = entryIn(target);
  const merged = mergeTrees(entryIn(base), entryIn(local), incoming, conflicts, path);
  if (!merged || isSameEntry(merged, incoming)) {
    return;
  }
  chownSync(`${target}${path}`, merged.uid, merged.gid);
  chmodSync(`${target}${path}`, merged.mode & 0o7777);
}

/** Copies through tar, which keeps ACLs, extended attributes and device nodes, and takes any bytes as a name. */
async function copyEntries(host: Host, from: string, to: string, paths: readonly string[]): Promise<void> {
  if (paths.length === 0) {
    return;
  }
  const common = ["--file=-", "--numeric-owner", "--acls", "--xattrs", "--xattrs-include=*"];
  const env = { TAR_OPTIONS: undefined };
  const reader = host.pipe(
    ["tar", "--create", ...common, `--directory=${from}`, "--no-recursion", "--null", "--files-from=-"],
    { env },
  );
  const writer = host.pipe(
    [
      "tar",
      "--extract",
      ...common,
      `--directory=${to}`,
      "--same-owner",
      "--same-permissions",
      "--ignore-zeros",
      "--warning=no-timestamp",
    ],
    { env },
  );

  writer.stdout.resume();
  reader.stdout.pipe(writer.stdin.on("error", reader.stop));
  reader.stdin.end(Buffer.from(paths.map((path) => `.${path}\0`).join(""), "latin1"));
  // A destroyed stream does not end the stream that it is piped to, and the second tar would wait for ever.
  const readerResult = reader.result.finally(() => {
    if (reader.stdout.destroyed) {
      writer.stdin.end();
    }
  });
  await allSettledOrThrow([writer.result, readerResult]);
}

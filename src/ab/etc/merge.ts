import { chmodSync, chownSync, lstatSync, readFileSync, rmSync } from "node:fs";
import { writeAtomically } from "../../core/atomic-write.ts";
import { allSettledOrThrow } from "../../core/wait.ts";
import type { Host } from "../../system/exec/host.ts";
import { mergeTables, TABLE_NAMES, type Tables } from "./tables.ts";
import { bytePath, changesBetween, type Entry, isSameEntry, mergeTrees, readTree } from "./tree.ts";

/** Caches and stamps of one root's programs. systemd makes them again where `.updated` is missing. */
const DERIVED = ["/ld.so.cache", "/.updated", "/.pwd.lock"];
/** Both sides change these as a matter of course: the machine's own files, and the tables' backups. */
const QUIET = /^\/(fstab|crypttab|machine-id|hostname|(passwd|shadow|group|gshadow|subuid|subgid)-)$/;

type Folders = Readonly<Record<"base" | "local" | "target", string>>;

export function readTables(etc: string): Tables {
  const present = TABLE_NAMES.filter((name) =>
    lstatSync(`${etc}/${name}`, { throwIfNoEntry: false })?.isFile(),
  );
  return Object.fromEntries(present.map((name) => [name, readFileSync(`${etc}/${name}`, "latin1")]));
}

export function writeTables(etc: string, tables: Tables): void {
  const now = readTables(etc);
  for (const name of TABLE_NAMES) {
    const text = tables[name];
    if (text !== undefined && text !== now[name]) {
      writeAtomically(`${etc}/${name}`, Buffer.from(text, "latin1"));
    }
  }
}

/**
 * Carries what changed from `base` to `local` over into `target`, and gives the conflicts. All three are
 * folders. It can be run again after it was cut short.
 */
export async function mergeEtc(host: Host, { base, local, target }: Folders): Promise<string[]> {
  const conflicts: string[] = [];
  const tables = mergeTables(readTables(base), readTables(local), readTables(target), conflicts);
  const skips = (path: string): boolean => DERIVED.includes(path) || Object.hasOwn(tables, path.slice(1));
  const incoming = readTree(target, skips);
  const merged = mergeTrees(readTree(base, skips), readTree(local, skips), incoming, conflicts);
  const { remove, copy } = changesBetween(incoming, merged);
  for (const path of remove) {
    rmSync(bytePath(target, path), { recursive: true });
  }
  await copyEntries(host, local, target, copy);
  for (const name of Object.keys(tables)) {
    mergeAccess({ base, local, target }, `/${name}`, conflicts);
  }
  writeTables(target, tables);
  return conflicts
    .filter((path) => !QUIET.test(path))
    .map((path) => `/etc${Buffer.from(path, "latin1")}`)
    .sort();
}

/** A table's owner and mode, which merge apart from its records. */
function mergeAccess({ base, local, target }: Folders, path: string, conflicts: string[]): void {
  const [old, ours, theirs] = [base, local, target].map((etc): Entry | undefined => {
    const stats = lstatSync(`${etc}${path}`, { throwIfNoEntry: false });
    return stats && { mode: stats.mode, uid: stats.uid, gid: stats.gid, data: "" };
  });
  const merged = mergeTrees(old, ours, theirs, conflicts, path);
  if (!merged || isSameEntry(merged, theirs)) {
    return;
  }
  chownSync(`${target}${path}`, merged.uid, merged.gid);
  chmodSync(`${target}${path}`, merged.mode & 0o7777);
}

/** Through tar, which keeps ACLs, attributes and device nodes, and takes any bytes as a name. */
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
  await allSettledOrThrow([
    writer.result,
    reader.result.finally(() => reader.stdout.destroyed && writer.stdin.end()),
  ]);
}

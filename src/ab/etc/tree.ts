import { createHash } from "node:crypto";
import { lstatSync, readdirSync, readFileSync, readlinkSync } from "node:fs";

/** A file or folder, as far as a change to it counts. Names are byte strings. */
export interface Entry {
  /** With the type's bits. */
  readonly mode: number;
  readonly uid: number;
  readonly gid: number;
  /** A hash of the content, a link's target, or a device's number. */
  readonly data: string;
  readonly children?: ReadonlyMap<string, Entry>;
}

export function bytePath(folder: string, path: string): Buffer {
  return Buffer.concat([Buffer.from(folder), Buffer.from(path, "latin1")]);
}

/** Without sockets, which cannot be copied, and without the paths that `skips` picks. */
export function readTree(folder: string, skips: (path: string) => boolean, path = ""): Entry | undefined {
  const location = bytePath(folder, path);
  const stats = skips(path) ? undefined : lstatSync(location, { throwIfNoEntry: false });
  if (!stats || stats.isSocket()) {
    return undefined;
  }
  const { mode, uid, gid } = stats;
  if (stats.isFile()) {
    return { mode, uid, gid, data: createHash("sha256").update(readFileSync(location)).digest("hex") };
  }
  if (stats.isSymbolicLink()) {
    return { mode, uid, gid, data: readlinkSync(location, "latin1") };
  }
  if (!stats.isDirectory()) {
    return { mode, uid, gid, data: String(stats.rdev) };
  }
  const children = new Map<string, Entry>();
  for (const name of readdirSync(location, "latin1")) {
    const child = readTree(folder, skips, `${path}/${name}`);
    if (child) {
      children.set(name, child);
    }
  }
  return { mode, uid, gid, data: "", children };
}

/** Leaving aside what is in a folder. */
export function isSameEntry(a: Entry | undefined, b: Entry | undefined): boolean {
  return a?.mode === b?.mode && a?.uid === b?.uid && a?.gid === b?.gid && a?.data === b?.data;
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
  if (!local?.children || !(incoming ? incoming.children : base?.children)) {
    conflicts.push(path);
    return local;
  }
  const children = new Map<string, Entry>();
  for (const name of new Set([...local.children.keys(), ...(incoming?.children?.keys() ?? [])])) {
    const sides = [base, local, incoming].map((side) => side?.children?.get(name));
    const child = mergeTrees(sides[0], sides[1], sides[2], conflicts, `${path}/${name}`);
    if (child) {
      children.set(name, child);
    }
  }
  const isUntouched = isSameEntry(base, local);
  if (!incoming && isUntouched && children.size === 0) {
    return undefined;
  }
  if (!isUntouched && !isSameEntry(base, incoming) && !isSameEntry(local, incoming)) {
    conflicts.push(path);
  }
  return { ...(isUntouched && incoming ? incoming : local), children };
}

export interface Changes {
  readonly remove: string[];
  /** Folders come before what is in them, and stand only for themselves. */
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
  const before = staysFolder ? from.children : undefined;
  for (const name of new Set([...(before?.keys() ?? []), ...(to?.children?.keys() ?? [])])) {
    changesBetween(before?.get(name), to?.children?.get(name), `${path}/${name}`, changes);
  }
  return changes;
}

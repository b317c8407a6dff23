// Renumbers an image's accounts to agree with this machine's: in passwd and group, and as the owners of files.

import {
  type BigIntStats,
  chmodSync,
  lchownSync,
  lstatSync,
  readdirSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { ignoring } from "../../core/errors.ts";
import type { Host } from "../../system/exec/host.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import {
  assignIds,
  forUsersAndGroups,
  type Ids,
  idsIn,
  type Renumbering,
  renumberingOf,
  renumberTables,
} from "./ids.ts";
import { readLedger } from "./ledger.ts";
import { readTables, writeTables } from "./merge.ts";
import { bytePath } from "./tree.ts";

/** For chown(2): leave this ID as it is. */
const KEEP_ID = -1;

export interface RenumberingPlan extends Renumbering {
  readonly isNeeded: boolean;
  /** Rewrites passwd and group in the folder `etc`. */
  rewriteTables(etc: string): void;
}

/**
 * Plans how the accounts in `incomingEtc` take their IDs from `localEtc`. With `snapshotEtc`, only the local
 * accounts that are new or renumbered since that snapshot count, and the others keep their incoming IDs if they can.
 */
export function planRenumbering(
  system: RootFiles,
  localEtc: string,
  incomingEtc: string,
  snapshotEtc?: string,
): RenumberingPlan {
  const local = idsIn(readTables(localEtc));
  const snapshot = snapshotEtc === undefined ? undefined : idsIn(readTables(snapshotEtc));
  const incoming = idsIn(readTables(incomingEtc));

  const assigned = snapshot
    ? assignIds(incoming, idsDifferingFrom(snapshot, local), incoming)
    : assignIds(incoming, local, readLedger(system));
  const renumbering = renumberingOf(incoming, assigned);
  const changed = idsDifferingFrom(assigned, incoming);
  return {
    ...renumbering,
    isNeeded: changed.users.size > 0 || changed.groups.size > 0,
    rewriteTables: (etc) => writeTables(etc, renumberTables(readTables(etc), assigned, renumbering)),
  };
}

/** The accounts of `ids` that `reference` lacks, or has under another ID. */
function idsDifferingFrom(reference: Ids, ids: Ids): Ids {
  return forUsersAndGroups(
    (kind) => new Map([...ids[kind]].filter(([name, id]) => reference[kind].get(name) !== id)),
  );
}

interface ChangeOwnersOptions {
  /** A path below the folder that is left alone, with all that is in it. */
  readonly skipped?: string;
  /** A root with the shared /var mounted. What was copied there from the folder's own /var changes owner too. */
  readonly sharedVarRoot?: string;
}

interface Owner {
  readonly uid: number;
  readonly gid: number;
}

/** Applies a renumbering to the owner of each file below `folder`. Setuid bits and capabilities are kept. */
export async function changeOwners(
  host: Host,
  folder: string,
  { users, groups }: Renumbering,
  { skipped, sharedVarRoot }: ChangeOwnersOptions = {},
): Promise<void> {
  // A file with several hard links must not be renumbered twice.
  const changedInodes = new Set<string>();

  const renumber = async (path: string, stats: BigIntStats, owner: Owner): Promise<void> => {
    const inode = `${stats.dev}:${stats.ino}`;
    if (changedInodes.has(inode)) {
      return;
    }
    changedInodes.add(inode);
    await chownKeepingPrivileges(host, bytePath(folder, path), stats, owner);
    if (sharedVarRoot !== undefined && path.startsWith("/var/")) {
      chownIfSameOwner(bytePath(sharedVarRoot, path), stats, owner);
    }
  };

  const visit = async (path: string): Promise<void> => {
    const location = bytePath(folder, path);
    const stats = lstatSync(location, { bigint: true });
    const uid = users.get(Number(stats.uid));
    const gid = groups.get(Number(stats.gid));
    if (uid !== undefined || gid !== undefined) {
      await renumber(path, stats, { uid: uid ?? KEEP_ID, gid: gid ?? KEEP_ID });
    }
    if (!stats.isDirectory()) {
      return;
    }

    host.signal.throwIfAborted();
    for (const name of readdirSync(location, "latin1")) {
      const child = `${path}/${name}`;
      if (child !== skipped) {
        await visit(child);
      }
    }
  };
  await visit("");
}

/** chown clears a file's setuid and setgid bits and its capabilities, so they are put back. */
async function chownKeepingPrivileges(
  host: Host,
  location: Buffer,
  stats: BigIntStats,
  { uid, gid }: Owner,
): Promise<void> {
  const mode = Number(stats.mode) & 0o7777;
  const chown = (): void => {
    lchownSync(location, uid, gid);
    if (!stats.isSymbolicLink()) {
      chmodSync(location, mode);
    }
  };

  const isProgram = stats.isFile() && (mode & 0o111) !== 0;
  if (isProgram) {
    await keepingXattrs(host, location.toString(), chown);
  } else {
    chown();
  }
}

/** Changes a copy's owner, if the copy exists and still has the owner that its original had. */
function chownIfSameOwner(copy: Buffer, original: BigIntStats, { uid, gid }: Owner): void {
  const stats = ignoring(["ENOENT", "ENOTDIR"], () => lstatSync(copy, { bigint: true }));
  if (stats?.uid === original.uid && stats.gid === original.gid) {
    lchownSync(copy, uid, gid);
  }
}

/** Node can neither read nor set extended attributes, so cp parks them on an empty file during `action`. */
async function keepingXattrs(host: Host, file: string, action: () => void): Promise<void> {
  const backup = `${file.slice(0, file.lastIndexOf("/"))}/.installer-attributes`;
  const copyXattrs = (from: string, to: string): Promise<unknown> =>
    host.run(["cp", "--attributes-only", "--preserve=xattr", "--", from, to]);

  rmSync(backup, { force: true });
  writeFileSync(backup, "", { flag: "wx", mode: 0o600 });
  try {
    await copyXattrs(file, backup);
    action();
    await copyXattrs(backup, file);
  } finally {
    rmSync(backup);
  }
}

import { chmodSync, lchownSync, lstatSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { ignoring } from "../../core/errors.ts";
import { isObject, objectIn } from "../../core/json.ts";
import { checkVersion } from "../../core/version.ts";
import type { Host } from "../../system/exec/host.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { STATE } from "../state/paths.ts";
import {
  assignIds,
  type Ids,
  idsIn,
  type Kind,
  type Renumbering,
  renumberingOf,
  renumberTables,
} from "./ids.ts";
import { readTables, writeTables } from "./merge.ts";
import { bytePath } from "./tree.ts";

/** Every account that the system has had, since its files in /var may outlast it. */
const LEDGER = `${STATE}/ids.json`;
const LEDGER_VERSION = 1;

function readLedger(system: RootFiles): Ids {
  const text = system.read(LEDGER);
  const stored = objectIn(text ?? "");
  if (stored.version !== undefined) {
    checkVersion(LEDGER, stored.version, LEDGER_VERSION);
  }
  const of = (kind: Kind): Map<string, number> =>
    new Map(
      Object.entries(isObject(stored[kind]) ? stored[kind] : {}).map(([name, id]) => [name, Number(id)]),
    );
  return { users: of("users"), groups: of("groups") };
}

/** Notes the accounts in an /etc. */
export function recordIds(system: RootFiles, etc: string): void {
  const [former, now] = [readLedger(system), idsIn(readTables(etc))];
  const of = (kind: Kind): object => Object.fromEntries([...former[kind], ...now[kind]]);
  system.write(
    LEDGER,
    `${JSON.stringify({ version: LEDGER_VERSION, users: of("users"), groups: of("groups") })}\n`,
  );
}

export interface Alignment extends Renumbering {
  readonly isNeeded: boolean;
  /** Rewrites passwd and group in an /etc. */
  rewrite(etc: string): void;
}

/** How the accounts in `incomingEtc` get their numbers from `localEtc`; with `sinceEtc`, only from what is new since that. */
export function planAlignment(
  system: RootFiles,
  localEtc: string,
  incomingEtc: string,
  sinceEtc?: string,
): Alignment {
  const local = idsIn(readTables(localEtc));
  const since = sinceEtc === undefined ? undefined : idsIn(readTables(sinceEtc));
  const news = (kind: Kind): Map<string, number> =>
    new Map([...local[kind]].filter(([name, id]) => since?.[kind].get(name) !== id));
  const incoming = idsIn(readTables(incomingEtc));
  const assigned = assignIds(
    incoming,
    { users: news("users"), groups: news("groups") },
    since ? incoming : readLedger(system),
  );
  const renumbering = renumberingOf(incoming, assigned);
  return {
    ...renumbering,
    isNeeded: (["users", "groups"] as const).some((kind) =>
      [...incoming[kind]].some(([name, id]) => assigned[kind].get(name) !== id),
    ),
    rewrite: (etc) => writeTables(etc, renumberTables(readTables(etc), assigned, renumbering)),
  };
}

/**
 * Gives each file below `folder`, except in `skipped`, its new owner. Its setuid bits and capabilities stay.
 * The copies of its /var that are in the system `twin` follow.
 */
export async function changeOwners(
  host: Host,
  folder: string,
  { users, groups }: Renumbering,
  { skipped, twin }: { skipped?: string; twin?: string } = {},
): Promise<void> {
  const changed = new Set<string>();
  const visit = async (path: string): Promise<void> => {
    const location = bytePath(folder, path);
    const stats = lstatSync(location, { bigint: true });
    const [uid, gid] = [users.get(Number(stats.uid)), groups.get(Number(stats.gid))];
    const inode = `${stats.dev}:${stats.ino}`;
    if ((uid ?? gid) !== undefined && !changed.has(inode)) {
      changed.add(inode);
      const mode = Number(stats.mode) & 0o7777;
      const change = (): void => {
        lchownSync(location, uid ?? -1, gid ?? -1);
        if (!stats.isSymbolicLink()) {
          chmodSync(location, mode);
        }
      };
      if (stats.isFile() && mode & 0o111) {
        await keepingAttributes(host, location.toString(), change);
      } else {
        change();
      }
      const copy = twin !== undefined && path.startsWith("/var/") ? bytePath(twin, path) : undefined;
      const copied = copy && ignoring(["ENOENT", "ENOTDIR"], () => lstatSync(copy, { bigint: true }));
      if (copy && copied?.uid === stats.uid && copied.gid === stats.gid) {
        lchownSync(copy, uid ?? -1, gid ?? -1);
      }
    }
    if (!stats.isDirectory()) {
      return;
    }
    host.signal.throwIfAborted();
    for (const name of readdirSync(location, "latin1")) {
      if (`${path}/${name}` !== skipped) {
        await visit(`${path}/${name}`);
      }
    }
  };
  await visit("");
}

/** The kernel drops a program's capabilities with its owner, and Node can neither read nor set them. */
async function keepingAttributes(host: Host, file: string, action: () => void): Promise<void> {
  const holder = `${file.slice(0, file.lastIndexOf("/"))}/.installer-attributes`;
  const copy = (from: string, to: string): Promise<unknown> =>
    host.run(["cp", "--attributes-only", "--preserve=xattr", "--", from, to]);
  rmSync(holder, { force: true });
  writeFileSync(holder, "", { flag: "wx", mode: 0o600 });
  try {
    await copy(file, holder);
    action();
    await copy(holder, file);
  } finally {
    rmSync(holder);
  }
}

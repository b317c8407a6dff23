// Records the ID of every account that the system has ever had, since an account's files in /var may outlast it.

import { isObject, parseJsonObject } from "../../core/json.ts";
import { checkVersion } from "../../core/version.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { STATE } from "../state/paths.ts";
import { forUsersAndGroups, type Ids, idsIn } from "./ids.ts";
import { readTables } from "./merge.ts";

const LEDGER = `${STATE}/ids.json`;
const LEDGER_VERSION = 1;

export function readLedger(system: RootFiles): Ids {
  const stored = parseJsonObject(system.read(LEDGER) ?? "");
  if (stored.version !== undefined) {
    checkVersion(LEDGER, stored.version, LEDGER_VERSION);
  }
  return forUsersAndGroups((kind) => {
    const entries = Object.entries(isObject(stored[kind]) ? stored[kind] : {});
    return new Map(entries.map(([name, id]) => [name, Number(id)]));
  });
}

/** Adds the accounts of the folder `etc` to the ledger. */
export function recordIds(system: RootFiles, etc: string): void {
  const former = readLedger(system);
  const current = idsIn(readTables(etc));
  const { users, groups } = forUsersAndGroups((kind) =>
    Object.fromEntries([...former[kind], ...current[kind]]),
  );
  system.write(LEDGER, `${JSON.stringify({ version: LEDGER_VERSION, users, groups })}\n`);
}

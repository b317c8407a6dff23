// Remembers the conflicts of the merges until somebody resolves them. A conflict is a path in /etc, or a table's path
// and an account, as in `/etc/passwd: ada`. It is open while the file is as the merge left it, and unlike the image's.

import { createHash } from "node:crypto";
import { ignoring } from "../../core/errors.ts";
import { isObject, parseJsonObject } from "../../core/json.ts";
import { RootFiles } from "../../system/files/root-files.ts";
import { CONFLICTS } from "../state/paths.ts";
import { readTables, withinEtc } from "./merge.ts";
import { parseRecords, TABLE_NAMES } from "./tables.ts";
import { entriesIn, readTree } from "./tree.ts";

const VERSION = 1;
/** In place of a fingerprint, for a conflict whose local version was accepted. */
const ACCEPTED = "accepted";

/** Two folders: a system's /etc, and the same as its image has it. */
export interface EtcPair {
  readonly local: string;
  readonly base: string;
}

function tableRecordOf(
  conflict: string,
): { table: (typeof TABLE_NAMES)[number]; account: string } | undefined {
  const table = TABLE_NAMES.find((name) => conflict.startsWith(`/etc/${name}: `));
  return table && { table, account: conflict.slice(`/etc/${table}: `.length) };
}

export function pathOfConflict(conflict: string): string {
  const record = tableRecordOf(conflict);
  return record ? `/etc/${record.table}` : conflict;
}

function fingerprintOf(etc: string, conflict: string): string {
  const record = tableRecordOf(conflict);
  const content = record
    ? parseRecords(record.table, readTables(etc)[record.table]).get(record.account)
    : [...entriesIn(readTree(etc + withinEtc(conflict), () => false))];
  return createHash("sha256")
    .update(JSON.stringify(content ?? []))
    .digest("base64");
}

/** The fingerprint of each conflict. A file of a later version counts as empty, and the A/B state's list then serves. */
function readFingerprints(etc: string): Record<string, unknown> {
  const { version, conflicts } = parseJsonObject(new RootFiles(etc).read(withinEtc(CONFLICTS)) ?? "");
  return version === VERSION && isObject(conflicts) ? conflicts : {};
}

function amend(etc: string, changes: readonly (readonly [string, string])[]): void {
  if (changes.length > 0) {
    const conflicts = { ...readFingerprints(etc), ...Object.fromEntries(changes) };
    // A fingerprint would let a short secret be guessed.
    new RootFiles(etc).write(
      withinEtc(CONFLICTS),
      `${JSON.stringify({ version: VERSION, conflicts })}\n`,
      0o600,
    );
  }
}

export function recordConflicts(etc: string, conflicts: readonly string[]): void {
  amend(
    etc,
    conflicts.map((conflict) => [conflict, fingerprintOf(etc, conflict)]),
  );
}

/** Resolves the conflicts in favour of the local versions. */
export function acceptConflicts(etc: string, conflicts: readonly string[]): void {
  amend(
    etc,
    conflicts.map((conflict) => [conflict, ACCEPTED]),
  );
}

/** `inState` is the root's list in the A/B state: all that older releases keep, and all that other users can read. */
export function openConflicts({ local, base }: EtcPair, inState: readonly string[] = []): string[] {
  const open = ignoring(["EACCES"], () => {
    const fingerprints = readFingerprints(local);
    return [...new Set([...inState, ...Object.keys(fingerprints)])].filter((conflict) => {
      const now = fingerprintOf(local, conflict);
      return now === (fingerprints[conflict] ?? now) && now !== fingerprintOf(base, conflict);
    });
  });
  return (open ?? [...inState]).sort();
}

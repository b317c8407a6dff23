// Each root has its own /etc, so a rollback undoes what was set since. This names what of that decides who may log
// in, and what the machine installs by itself.

import { isDeepStrictEqual } from "node:util";
import { listOf } from "../../core/suggest.ts";
import type { Host } from "../../system/exec/host.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { withinEtc } from "../etc/merge.ts";
import { parseRecords } from "../etc/tables.ts";
import { configFilesOf, keysOf, readConfig } from "../state/config.ts";
import { pendingEtc, upperEtc } from "../state/paths.ts";

/** Reads a file as one root has it once it is booted. */
type Read = (path: string) => string | undefined;

export function warnOfOldSettings(host: Host, system: RootFiles, root: RootFiles, label: string): void {
  // A root that has not booted yet still gets the edits of the present one.
  if (system.exists(pendingEtc(label))) {
    return;
  }
  const now: Read = (path) => system.read(path);
  const then: Read = (path) =>
    (path.startsWith("/etc/") ? system.read(upperEtc(label) + withinEtc(path)) : undefined) ??
    root.read(path);

  for (const find of [oldPasswords, oldAutoSettings, oldSigners]) {
    try {
      const what = find(now, then);
      if (what) {
        host.warn(`the rollback brings back ${what}; change it again after the reboot`);
      }
    } catch {
      // Settings that cannot be read may be the very reason for the rollback, and must not stop it.
    }
  }
}

function oldPasswords(now: Read, then: Read): string | undefined {
  const present = parseRecords("shadow", now("/etc/shadow"));
  const users = [...parseRecords("shadow", then("/etc/shadow"))]
    .filter(
      ([user, [, hash]]) => hash !== undefined && !/^[!*]/.test(hash) && hash !== present.get(user)?.[1],
    )
    .map(([user]) => user);
  return users.length > 0 ? `an old password for ${listOf(users, "and")}` : undefined;
}

function oldAutoSettings(now: Read, then: Read): string | undefined {
  const settingsOf = (read: Read): object =>
    Object.assign({ mode: "off" }, ...configFilesOf({ read }).map((file) => file.readAuto()));
  const old = settingsOf(then);
  return isDeepStrictEqual(old, settingsOf(now)) ? undefined : `the setting "auto": ${JSON.stringify(old)}`;
}

function oldSigners(now: Read, then: Read): string | undefined {
  const policyOf = (read: Read): object => {
    const policy = readConfig({ read }).verify;
    return { ...policy, key: new Set(keysOf(policy).map((path) => read(path))) };
  };
  return isDeepStrictEqual(policyOf(then), policyOf(now))
    ? undefined
    : 'an earlier "verify", which trusts other signers';
}

// ABRoot's marker files in /run, which other programs look at. They concern only the running system.

import { existsSync, mkdirSync, rmSync, writeFileSync } from "node:fs";
import type { Host } from "../../system/exec/host.ts";

const FOLDER = "/run/abroot";
/** The init script writes the running root's label to this file. */
export const BOOTED = `${FOLDER}/booted`;

export type Marker =
  /** `upgrade --cancel` has asked transactions to stop. */
  | "userStop"
  /** A transaction has begun to overwrite the future root, and can no longer be cancelled. */
  | "finalizing"
  /** The next boot starts the other root. */
  | "finished"
  /** `upgrade --auto` made that switch, and so may reboot for it. */
  | "stagedByAuto"
  /** This boot has come up completely. */
  | "healthy";

export const pathOfMarker = (name: Marker): string => `${FOLDER}/${name}`;
export const hasMarker = (name: Marker): boolean => existsSync(pathOfMarker(name));

export function setMarker(name: Marker | "operation.lock", isSet: boolean, text = ""): void {
  mkdirSync(FOLDER, { recursive: true, mode: 0o755 });
  if (isSet) {
    writeFileSync(`${FOLDER}/${name}`, text);
  } else {
    rmSync(`${FOLDER}/${name}`, { force: true });
  }
}

/** Shows other programs that a run is under way. The real lock is the kernel's, so a stale file blocks nothing. */
export function holdOperationLock(host: Host): void {
  setMarker("finalizing", false);
  setMarker("operation.lock", true, String(process.pid));
  host.cleanup.defer("remove the lock file", () => {
    for (const name of ["finalizing", "operation.lock"] as const) {
      setMarker(name, false);
    }
  });
}

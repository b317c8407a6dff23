import { existsSync, mkdirSync, rmSync, writeFileSync } from "node:fs";
import type { Host } from "../../system/exec/host.ts";

// ABRoot's files in /run, which other programs look at. They concern the running system alone.

const FOLDER = "/run/abroot";
/** The label of the running root, from the init script. */
export const BOOTED = `${FOLDER}/booted`;
/** A stop was asked for; it is too late for that; the next boot changes the root; this boot came up whole. */
export type Marker = "userStop" | "finalizing" | "finished" | "healthy";

export const hasMarker = (name: Marker): boolean => existsSync(`${FOLDER}/${name}`);

export function setMarker(name: Marker | "operation.lock", isSet: boolean, text = ""): void {
  mkdirSync(FOLDER, { recursive: true, mode: 0o755 });
  if (isSet) {
    writeFileSync(`${FOLDER}/${name}`, text);
  } else {
    rmSync(`${FOLDER}/${name}`, { force: true });
  }
}

/** Only for others to see: the lock itself is the kernel's, so a stale file blocks nothing. */
export function holdOperationLock(host: Host): void {
  setMarker("finalizing", false);
  setMarker("operation.lock", true, String(process.pid));
  host.cleanup.defer("remove the lock file", () => {
    for (const name of ["finalizing", "operation.lock"] as const) {
      setMarker(name, false);
    }
  });
}

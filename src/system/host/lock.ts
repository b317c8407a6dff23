import { closeSync, fstatSync, mkdirSync, openSync } from "node:fs";
import { InstallerError } from "../../core/errors.ts";
import { removeUuidLinks } from "../block/udev.ts";
import type { Host } from "../exec/host.ts";
import { killProcessesWithVariable } from "./processes.ts";

/** The folder for a run's temporary mounts and files. Taking the lock creates it. */
export const RUN_FOLDER = "/run/installer";
const LOCK_FILE = `${RUN_FOLDER}/lock`;
/** The exit status that flock is told to use if another process holds the lock. */
const ALREADY_LOCKED = 75;
const MARKER_VARIABLE = "INSTALLER_RUN_ID";

export interface MachineLock {
  /** Kills the processes that the run's commands left running. */
  killChildren(): Promise<void>;
  unlock(): void;
}

/**
 * Keeps other runs away from /mnt/a and the disks. The kernel drops the lock when this process ends in
 * any way.
 */
export async function lockMachine(host: Host): Promise<MachineLock> {
  mkdirSync(RUN_FOLDER, { recursive: true });
  const fd = openSync(LOCK_FILE, "a", 0o600);
  try {
    // A lock belongs to the open file. flock inherits this one as descriptor 3, so the lock stays after
    // it exits.
    const flock = ["flock", "--nonblock", `--conflict-exit-code=${ALREADY_LOCKED}`, "3"];
    const { status } = await host.run(flock, { fd3: fd, accept: [ALREADY_LOCKED] });
    if (status === ALREADY_LOCKED) {
      throw new InstallerError("machine", "another install or upgrade is running on this machine", {
        hint: "wait for it to end",
      });
    }
  } catch (error) {
    closeSync(fd);
    throw error;
  }

  // Every run marks its children with the identity of the lock file. No other run is active now, so
  // marked processes and recorded links are leftovers of a run that was killed.
  const { dev, ino } = fstatSync(fd);
  const marker = `${dev}:${ino}`;
  const killChildren = (): Promise<void> => killProcessesWithVariable(`${MARKER_VARIABLE}=${marker}`);
  await killChildren();
  removeUuidLinks();
  host.markChildren(MARKER_VARIABLE, marker);
  return { killChildren, unlock: () => closeSync(fd) };
}

import { closeSync, fstatSync, mkdirSync, openSync } from "node:fs";

import { InstallerError } from "../../core/errors.ts";
import { removeUuidLinks } from "../block/udev.ts";
import type { Host } from "../exec/host.ts";
import { endMarked } from "./processes.ts";

/** It exists while the lock is held. */
export const RUN_FOLDER = "/run/installer";
const LOCK_FILE = `${RUN_FOLDER}/lock`;
const HELD = 75;
const MARK = "INSTALLER_RUN_ID";

export interface MachineLock {
  /** Ends what the run's commands left running. */
  endChildren(): Promise<void>;
  unlock(): void;
}

/** Keeps other runs away from /mnt/a and the disks. The kernel drops the lock when we end, however we do. */
export async function lockMachine(host: Host): Promise<MachineLock> {
  mkdirSync(RUN_FOLDER, { recursive: true });
  const fd = openSync(LOCK_FILE, "a", 0o600);
  try {
    // The lock belongs to the open file, which we share with flock, so it outlives that process.
    const flock = ["flock", "--nonblock", `--conflict-exit-code=${HELD}`, "3"];
    if ((await host.run(flock, { fd3: fd, accept: [HELD] })).status === HELD) {
      throw new InstallerError("machine", "another install or upgrade is running on this machine", {
        hint: "wait for it to end",
      });
    }
  } catch (error) {
    closeSync(fd);
    throw error;
  }
  // With the lock in hand, whatever carries its mark is left from a run that was killed.
  const { dev, ino } = fstatSync(fd);
  const endChildren = (): Promise<void> => endMarked(`${MARK}=${dev}:${ino}`);
  await endChildren();
  removeUuidLinks();
  host.markChildren(MARK, `${dev}:${ino}`);
  return { endChildren, unlock: () => closeSync(fd) };
}

import { closeSync, mkdirSync, openSync } from "node:fs";
import { dirname } from "node:path";
import { InstallerError } from "../core/errors.ts";
import type { Host } from "./host.ts";

const LOCK_FILE = "/run/installer/lock";
const HELD = 75;

/** Keeps other runs away from /mnt/a and the disks. The kernel drops the lock when we end, however we do. */
export async function lockMachine(host: Host): Promise<() => void> {
  mkdirSync(dirname(LOCK_FILE), { recursive: true });
  const fd = openSync(LOCK_FILE, "a", 0o600);
  try {
    // The lock belongs to the open file, which we share with flock, so it outlives that process.
    const flock = ["flock", "--nonblock", `--conflict-exit-code=${HELD}`, "3"];
    if ((await host.run(flock, { fd3: fd, accept: [HELD] })).status === HELD) {
      throw new InstallerError("machine", "another install is running on this machine", {
        hint: "wait for it to end",
      });
    }
  } catch (error) {
    closeSync(fd);
    throw error;
  }
  return () => closeSync(fd);
}

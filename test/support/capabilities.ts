import { spawnSync } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";
import { describe, test } from "vitest";

const succeeds = (command) => spawnSync("sh", ["-c", command]).status === 0;

/** Whether tests of LVM, LUKS and FAT can do without a guest. */
export function hostHasDeviceMapper() {
  return (
    process.getuid() === 0 &&
    readFileSync("/proc/filesystems", "utf8").includes("vfat") &&
    readFileSync("/proc/misc", "utf8").includes("device-mapper") &&
    succeeds("modprobe --dry-run dm-thin-pool && modprobe --dry-run dm-crypt")
  );
}

function obstacle(layer) {
  if (process.getuid() !== 0) {
    return "it needs root";
  }
  if (!existsSync("/dev/loop-control")) {
    return "there are no loop devices";
  }
  if (layer === "loop") {
    return undefined;
  }
  if (process.arch !== "x64") {
    return "its guests are x86-64";
  }
  return succeeds("command -v qemu-system-x86_64") ? undefined : "QEMU is not installed";
}

/** For `describe.runIf`. A layer that cannot run says so by name, and in CI that is a failure. */
export function canRun(layer) {
  const reason = obstacle(layer);
  if (reason && process.env.CI) {
    throw new Error(`the ${layer} layer cannot run: ${reason}`);
  }
  if (reason) {
    console.warn(`the ${layer} layer is skipped: ${reason}`);
  }
  return reason === undefined;
}

/** Whether the longer scenarios were asked for, with `utils/test.sh --all`. */
export const ALL = process.env.INSTALLER_TEST_ALL === "1";

/** Without --all not even a long scenario's body runs, since that makes scratch folders. */
const describeLong =
  (layer) =>
  (name, body, isPossible = true) => {
    if (ALL && isPossible && canRun(layer)) {
      describe(name, body);
    } else {
      test.skip(name, body);
    }
  };

export const describeLongGuest = describeLong("guest");
export const describeLongBoot = describeLong("boot");

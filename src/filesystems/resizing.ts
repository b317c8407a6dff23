// What the resizers of several filesystems share.

import { InstallerError } from "../core/errors.ts";
import { LONG_TIMEOUT_SECONDS, type RunOptions } from "../system/exec/run.ts";

/** For the command that resizes: killed halfway, it could lose the filesystem, so it runs on if the installer dies. */
export const RESIZE_RUN_OPTIONS: RunOptions = { seconds: LONG_TIMEOUT_SECONDS, outlivesUs: true };

export const SHUT_DOWN_HINT = "start the system that it belongs to, and shut that down in full";

/** `reason` follows "the filesystem cannot be resized:". */
export function cannotResize(reason: string, hint: string): InstallerError {
  return new InstallerError("machine", reason, { hint });
}

export function notUnmountedCleanly(hint = SHUT_DOWN_HINT): InstallerError {
  return cannotResize("it is dirty, as it was not unmounted cleanly", hint);
}

/** Returns the number that the first group of `pattern` finds in a tool's report of the smallest possible size. */
export function parseMinimum(output: string, pattern: RegExp, tool: string): number {
  const digits = pattern.exec(output)?.[1];
  if (digits === undefined) {
    throw new InstallerError("step", `${tool} did not say how small the filesystem can be`);
  }
  return Number(digits);
}

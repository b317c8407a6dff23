// Turns a failed write into an error that names the device, and recognises a full filesystem.

import { asInstallerError, codeOf, InstallerError, reasonOf } from "../../core/errors.ts";
import { ToolError } from "../exec/run.ts";
import { mountAbove } from "../mount/mounts.ts";

export function isOutOfSpace(error: unknown): boolean {
  if (error instanceof ToolError) {
    return error.result.mentions(/No space left on device/);
  }
  return codeOf(error) === "ENOSPC" || (error instanceof InstallerError && isOutOfSpace(error.cause));
}

/** The error for a failed write to `path`. If a system call failed, the message names the device. */
export function writeFailure(path: string, cause: unknown): InstallerError {
  if (codeOf(cause) === undefined) {
    return asInstallerError(cause);
  }
  const device = mountAbove(path)?.source;
  return new InstallerError("step", `cannot write ${path} on ${device}: ${reasonOf(cause)}`, {
    cause,
    hint: isOutOfSpace(cause) ? `make ${device} larger` : undefined,
  });
}

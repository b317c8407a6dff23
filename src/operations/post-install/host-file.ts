import { readFileSync } from "node:fs";
import { InstallerError, reasonOf } from "../../core/errors.ts";

/** A file that a step takes from the host, whether or not it is a chroot step. */
export function readHostFile(path: string): Buffer {
  try {
    return readFileSync(path);
  } catch (cause) {
    throw new InstallerError("content", `cannot read ${path} on the host: ${reasonOf(cause)}`, { cause });
  }
}

import { lstatSync, realpathSync, statSync } from "node:fs";
import { writeAtomically } from "../core/atomic-write.ts";
import { codeOf, InstallerError, reasonOf } from "../core/errors.ts";

/** Writes a file that was named with -o. It appears whole, and replaces another only with --force. */
export function writeResult(path: string, content: string | Uint8Array, force: boolean, mode?: number): void {
  try {
    const old = statSync(path, { throwIfNoEntry: false });
    if (old && !old.isFile()) throw new Error("it is not a regular file");
    const target = force && old && lstatSync(path).isSymbolicLink() ? realpathSync(path) : path;
    writeAtomically(target, content, mode, force ? "replace" : "create");
  } catch (cause) {
    if (codeOf(cause) === "EEXIST")
      throw new InstallerError("usage", `${path} exists`, { hint: "--force replaces it" });
    throw new InstallerError("usage", `cannot write ${path}: ${reasonOf(cause)}`, { cause });
  }
}

import { existsSync, lstatSync, realpathSync, statSync } from "node:fs";
import { resolve } from "node:path";
import { writeAtomically } from "../core/atomic-write.ts";
import { codeOf, InstallerError, reasonOf } from "../core/errors.ts";

/** Before long work: no result may replace an input or another result, nor any file without --force. */
export function checkResults(
  results: readonly string[],
  inputs: readonly string[],
  force: boolean,
  hint = "--force replaces it",
): void {
  const real = (path: string): string => (existsSync(path) ? realpathSync(path) : resolve(path));
  for (const [index, path] of results.entries()) {
    if ([...inputs, ...results.slice(0, index)].some((other) => real(other) === real(path))) {
      throw new InstallerError("usage", `${path} is named twice, so it would be lost`);
    }
    if (!force && existsSync(path)) {
      throw new InstallerError("usage", `${path} exists`, { hint });
    }
  }
}

/** Writes a file that was named with -o. It appears whole, and replaces another only with --force. */
export function writeResult(path: string, content: string | Uint8Array, force: boolean, mode?: number): void {
  try {
    const old = statSync(path, { throwIfNoEntry: false });
    if (old && !old.isFile()) {
      throw new Error("it is not a regular file");
    }
    const target = force && old && lstatSync(path).isSymbolicLink() ? realpathSync(path) : path;
    writeAtomically(target, content, mode, force ? "replace" : "create");
  } catch (cause) {
    if (codeOf(cause) === "EEXIST") {
      throw new InstallerError("usage", `${path} exists`, { hint: "--force replaces it" });
    }
    throw new InstallerError("usage", `cannot write ${path}: ${reasonOf(cause)}`, { cause });
  }
}

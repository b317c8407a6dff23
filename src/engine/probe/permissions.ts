import { accessSync, constants, existsSync, statSync } from "node:fs";
import { dirname } from "node:path";
import { codeOf, InstallerError } from "../../core/errors.ts";

function accessError(path: string, mode: number): string | undefined {
  try {
    accessSync(path, mode);
    return undefined;
  } catch (error) {
    return codeOf(error);
  }
}

export function isPermitted(path: string): boolean {
  return accessError(path, constants.R_OK) !== "EACCES";
}

/** That root could make or change a file, as far as its place tells. */
export function checkWritable(file: string): void {
  let existing = file;
  while (!existsSync(existing)) {
    existing = dirname(existing);
  }
  if (existing !== file && !statSync(existing).isDirectory()) {
    throw new InstallerError("machine", `${existing} is not a folder`);
  }
  if (accessError(existing, constants.W_OK) === "EROFS") {
    throw new InstallerError("machine", `${existing} is on a read-only filesystem`);
  }
}

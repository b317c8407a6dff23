// Tells which package database a system has.

import { InstallerError } from "../../core/errors.ts";
import { formatBytes } from "../../core/sizes.ts";
import type { DatabaseFiles, PackageDatabase } from "./database.ts";
import { MAX_TEXT_BYTES } from "./parsing.ts";
import { DATABASES } from "./registry.ts";

/** The most that is read of one file of a database. */
export function maxBytesOf(path: string): number {
  return DATABASES.find((database) => database.mayHoldContent(path))?.maxFileBytes ?? MAX_TEXT_BYTES;
}

/** The first database that lists any package, or else the first that is there at all. */
export function databaseIn(files: DatabaseFiles): PackageDatabase | undefined {
  return (
    DATABASES.find((database) => database.presenceIn(files) === "filled") ??
    DATABASES.find((database) => database.presenceIn(files) === "empty")
  );
}

export function unreadableFile(path: string): InstallerError {
  return new InstallerError(
    "content",
    `the package database ${path} is larger than ${formatBytes(maxBytesOf(path))}, or is no plain file`,
  );
}

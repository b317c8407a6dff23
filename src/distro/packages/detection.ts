// Tells which package database a system has.

import { InstallerError } from "../../core/errors.ts";
import { formatBytes } from "../../core/sizes.ts";
import { MAX_QUERIED_FILE_BYTES } from "../../sources/reader.ts";
import type { DatabaseFiles, PackageDatabase } from "./database.ts";
import { DATABASES } from "./registry.ts";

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
    `the package database ${path} is larger than ${formatBytes(MAX_QUERIED_FILE_BYTES)}, or is no plain file`,
  );
}

import { apk } from "./apk/apk.ts";
import type { PackageDatabase } from "./database.ts";
import { dpkg, STATUS_FILE } from "./dpkg/dpkg.ts";
import { pacman } from "./pacman/pacman.ts";
import { rpm } from "./rpm/rpm.ts";

/**
 * Of a system that has several, the first that lists any package counts. rpm is last, because other distributions
 * have it as a tool, whose database then holds a key or a few foreign packages.
 */
export const DATABASES: readonly PackageDatabase[] = [dpkg, pacman, apk, rpm];

/** For a root with no database, and for package lists that do not say where they come from. */
export const DEFAULT_DATABASE = dpkg;

/** The file of the first database. If it has any content, nothing else of an image need be read. */
export const DECISIVE_FILE = STATUS_FILE;

/** The folders in /var that may hold a database. */
export const DATABASE_FOLDERS = DATABASES.flatMap(({ varFolder }) => varFolder ?? []);
export const MANAGERS = DATABASES.flatMap(({ managers }) => managers);

export function databaseNamed(name: string | undefined): PackageDatabase | undefined {
  return DATABASES.find((database) => database.name === name);
}

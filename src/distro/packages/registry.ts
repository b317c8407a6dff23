import type { Target } from "../../system/exec/target.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import type { PackageDatabase } from "./database.ts";
import { dpkg } from "./dpkg/dpkg.ts";

/** Of a system that has several, the first counts. */
export const DATABASES: readonly PackageDatabase[] = [dpkg];

/** For package lists that do not say where they come from, such as those that Differ stores. */
export const DEFAULT_DATABASE = dpkg;

export const DATABASE_FOLDERS = DATABASES.map(({ folder }) => folder);
export const MANAGERS = DATABASES.map(({ manager }) => manager);

/** The database of an unpacked root. */
export function databaseOf(root: RootFiles): PackageDatabase {
  return DATABASES.find(({ folder }) => root.exists(folder)) ?? DEFAULT_DATABASE;
}

/** The names that a system can remove, or undefined if none of its tools can tell. */
export async function removablePackages(system: Target): Promise<Set<string> | undefined> {
  for (const database of DATABASES) {
    const names = await database.removableNames(system);
    if (names) {
      return names;
    }
  }
  return undefined;
}

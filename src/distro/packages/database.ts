// What the rest of the program needs of a distribution's package database, and of the manager that writes it.

import type { FileQuery } from "../../sources/reader.ts";
import type { Target } from "../../system/exec/target.ts";
import type { RootFiles } from "../../system/files/root-files.ts";

export interface Package {
  readonly name: string;
  readonly version: string;
}

export interface PackageRecord extends Package {
  /** `partial` is a package whose installation or removal failed halfway. */
  readonly state: "installed" | "partial" | "removed";
}

/** What layering packages onto an A/B root must know of the package manager. */
export interface PackageManager {
  /** The program by which a system is known to have it. */
  readonly command: string;
  /** Shell commands for an image that configures none. Package names are appended to `add` and `remove`. */
  readonly defaultCommands: { readonly refresh: string; readonly add: string; readonly remove: string };
  /** Keeps the manager from asking questions. */
  readonly environment: Readonly<Record<string, string>>;
  /** A file that, while it exists, keeps packages from starting their services. */
  readonly serviceBlocker?: { readonly path: string; readonly script: string };
  /** The folders of /var, besides the database's, whose content it needs. */
  readonly stateFolders: readonly string[];
  /** The folders of /var that must exist, and may be empty. */
  readonly workFolders: readonly string[];
  /** The folders of /var that it can fill again. */
  readonly cacheFolders: readonly string[];
  /** The folders that its settings in `root` name as repositories. */
  localRepositories(root: RootFiles): string[];
}

export interface PackageDatabase {
  /** The database describes one root, so each root of an A/B system keeps this folder for itself. */
  readonly folder: string;
  /** The files to read from an image that is not unpacked. */
  readonly files: FileQuery;
  /** The installed packages, from those files in the query's order. Undefined if the image has no such database. */
  installedIn(contents: readonly (Buffer | undefined)[]): Package[] | undefined;
  /** Every package that an unpacked root has a record of. Undefined if it has no such database. */
  recordsIn(root: RootFiles): PackageRecord[] | undefined;
  /** Asks a system's own tool for each name that it can remove. Undefined if it lacks that tool. */
  removableNames(system: Target): Promise<Set<string> | undefined>;
  /** Negative if `a` is the earlier version. */
  compareVersions(a: string, b: string): number;
  readonly manager: PackageManager;
}

// The database of Arch Linux's pacman: a folder for each package. Like pacman itself, this takes a package's name and
// version from the name of its folder, so listing them reads no file.

import type { DatabaseFiles, PackageDatabase, PackageManager, PackageRecord } from "../database.ts";
import { checkedRecords, corruptDatabase } from "../parsing.ts";
import { foldersNamedIn } from "../repositories.ts";
import { compareVersions } from "./versions.ts";

const FOLDER = "/var/lib/pacman";
const LOCAL = `${FOLDER}/local`;
/** `NAME-[EPOCH:]VERSION-RELEASE`. Only the name may hold a hyphen. */
const PACKAGE_FOLDER = /^(.+)-([^-]+-[^-]+)$/s;

const manager: PackageManager = {
  command: "pacman",
  defaultCommands: {
    refresh: "pacman -Sy --noconfirm",
    add: "pacman -S --needed --noconfirm",
    remove: "pacman -Rs --noconfirm",
  },
  settings: ["pacman.conf", "pacman.d"],
  stateFolders: [],
  workFolders: ["/var/cache/pacman/pkg", "/var/log"],
  cacheFolders: ["/var/cache/pacman/pkg"],
  localRepositories: (root) => foldersNamedIn(root, ["/etc/pacman.conf", "/etc/pacman.d"]),
};

export const pacman: PackageDatabase = {
  name: "pacman",
  usualPath: LOCAL,
  varFolder: FOLDER,

  paths: () => [],
  mayHoldContent: () => false,
  presenceIn({ list }) {
    if (list(LOCAL).some((name) => PACKAGE_FOLDER.test(name))) {
      return "filled";
    }
    return list(FOLDER).includes("local") ? "empty" : "absent";
  },
  records: (files) => checkedRecords(LOCAL, parseFolders(files)),

  compareVersions,
  managers: [manager],
};

function* parseFolders(files: DatabaseFiles): Generator<PackageRecord> {
  for (const entry of files.list(LOCAL)) {
    const [, name, version] = PACKAGE_FOLDER.exec(entry) ?? [];
    if (name && version) {
      const hasAlias = (alias: string): boolean => groupsOf(files, `${LOCAL}/${entry}`).includes(alias);
      yield { name, version, state: "installed", hasAlias };
    } else if (files.list(`${LOCAL}/${entry}`).length > 0) {
      throw corruptDatabase(LOCAL, `the folder ${JSON.stringify(entry)} is not named NAME-VERSION-RELEASE`);
    }
  }
}

function groupsOf(files: DatabaseFiles, folder: string): string[] {
  const description = files.read(`${folder}/desc`)?.toString() ?? "";
  return /^%GROUPS%\n(.*?)\n\n/ms.exec(`${description}\n\n`)?.[1]?.split("\n") ?? [];
}

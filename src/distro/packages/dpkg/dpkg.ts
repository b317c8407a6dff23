// Debian's package database.

import { formatBytes } from "../../../core/sizes.ts";
import type { FileQuery } from "../../../sources/reader.ts";
import { HOST_ARCHITECTURE } from "../../../system/host/architecture.ts";
import type { DatabaseFiles, ListFolder, Package, PackageDatabase, PackageRecord } from "../database.ts";
import { checkPackageCount, corruptDatabase, MAX_TEXT_BYTES, presenceOfText } from "../parsing.ts";
import { apt } from "./apt.ts";
import { parseDpkgStatus } from "./status.ts";
import { compareVersions } from "./versions.ts";

const FOLDER = "/var/lib/dpkg";
const STATUS = `${FOLDER}/status`;
/** Where distroless images have a file for each package. */
const STATUS_FOLDER = `${STATUS}.d`;
/** What the Architecture field holds for a package that runs anywhere. */
const ANY_ARCHITECTURE = ["", "all"];

export const STATUS_FILE: Pick<FileQuery, "mainPath" | "mayBeAlias"> = {
  mainPath: STATUS,
  mayBeAlias: (path) => /\/dpkg\/(\.wh\.)?status(\.d\/.*|\.d)?$/.test(path),
};

export const dpkg: PackageDatabase = {
  name: "dpkg",
  usualPath: STATUS,
  varFolder: FOLDER,

  paths: (list) => [STATUS, ...perPackageFiles(list)],
  // dpkg's backups count, because the status file may be a hard link to one.
  mayHoldContent: (path) => /\/(status(-old|-new)?|status\.d\/[^/]+)$/.test(path),
  presenceIn: (files) =>
    perPackageFiles(files.list).length > 0 ? "filled" : presenceOfText(files.read(STATUS)),
  records,
  qualifyNames,

  async removableNames(system) {
    if (!system.files.hasCommand("dpkg-query")) {
      return undefined;
    }
    // biome-ignore lint/suspicious/noTemplateCurlyInString: dpkg's own field syntax
    const format = "${db:Status-Status} ${Package} ${Package}:${Architecture}\\n";
    const { stdout } = await system.run(["dpkg-query", "--show", `--showformat=${format}`]);
    const rows = stdout.split("\n").map((row) => row.split(" "));
    return new Set(rows.flatMap(([status, ...names]) => (status === "not-installed" ? [] : names)));
  },

  compareVersions,
  managers: [apt],
};

function perPackageFiles(list: ListFolder): string[] {
  const names = list(STATUS_FOLDER).filter((name) => !name.endsWith(".md5sums"));
  return names.map((name) => `${STATUS_FOLDER}/${name}`);
}

/** Versions are not checked, since dpkg itself keeps packages whose versions it would refuse today. */
function records(files: DatabaseFiles): PackageRecord[] {
  // Where dpkg's own file lists anything, the folder beside it does not count.
  const hasStatus = presenceOfText(files.read(STATUS)) === "filled";
  const found: PackageRecord[] = [];
  let totalBytes = 0;
  for (const path of hasStatus ? [STATUS] : perPackageFiles(files.list)) {
    const content = files.read(path);
    totalBytes += content?.length ?? 0;
    if (totalBytes > MAX_TEXT_BYTES) {
      throw corruptDatabase(
        STATUS_FOLDER,
        `its files are larger than ${formatBytes(MAX_TEXT_BYTES)} together`,
      );
    }
    if (content?.includes(0)) {
      throw corruptDatabase(path, "it is not text");
    }
    for (const record of parseDpkgStatus(path, content ?? Buffer.alloc(0))) {
      checkPackageCount(path, found.push(record));
    }
  }
  if (hasStatus && found.length === 0) {
    throw corruptDatabase(STATUS, "none of its stanzas names a package");
  }
  return found;
}

/** Names packages as dpkg does: one of a foreign architecture has that architecture after a colon. */
function qualifyNames(entries: readonly PackageRecord[]): Package[] {
  const unqualified = [...ANY_ARCHITECTURE, nativeArchitecture(entries)];
  return entries.map(({ name, version, architecture = "" }) => ({
    name: unqualified.includes(architecture) ? name : `${name}:${architecture}`,
    version,
  }));
}

/** The architecture of the package dpkg. Without that package, this machine's is preferred, so that two images agree. */
function nativeArchitecture(entries: readonly PackageRecord[]): string {
  const found = [...new Set(entries.map(({ architecture = "" }) => architecture))]
    .filter((name) => !ANY_ARCHITECTURE.includes(name))
    .sort();
  const dpkgArchitecture = entries.find(({ name }) => name === "dpkg")?.architecture;
  return dpkgArchitecture ?? found.find((name) => name === HOST_ARCHITECTURE) ?? found[0] ?? "";
}

// Debian's package database.

import { HOST_ARCHITECTURE } from "../../../system/host/architecture.ts";
import type { Package, PackageDatabase, PackageRecord } from "../database.ts";
import { apt } from "./apt.ts";
import type { DpkgEntry } from "./status.ts";
import { DPKG_STATUS, isInstalled, parseDpkgStatus } from "./status.ts";
import { compareVersions } from "./versions.ts";

const FOLDER = "/var/lib/dpkg";
/** Where distroless images have a file for each package. */
const STATUS_FOLDER = `${DPKG_STATUS}.d`;
/** What the Architecture field holds for a package that runs anywhere. */
const ANY_ARCHITECTURE = ["", "all"];

export const dpkg: PackageDatabase = {
  folder: FOLDER,
  files: {
    mainPath: DPKG_STATUS,
    paths(list) {
      const names = list(STATUS_FOLDER).filter((name) => !name.endsWith(".md5sums"));
      return [DPKG_STATUS, ...names.map((name) => `${STATUS_FOLDER}/${name}`)];
    },
    // dpkg's backups count, because the status file may be a hard link to one.
    mayHoldContent: (path) => /\/(status(-old|-new)?|status\.d\/[^/]+)$/.test(path),
    mayBeAlias: (path) => /\/dpkg\/(\.wh\.)?status(\.d\/.*|\.d)?$/.test(path),
  },

  installedIn(contents) {
    if (contents.every((content) => content === undefined)) {
      return undefined;
    }
    const [status = "", ...perPackageFiles] = contents.map((content) => content?.toString() ?? "");
    // Where dpkg's own file lists anything, the folder beside it does not count.
    const texts = status.trim() ? [status] : perPackageFiles;
    return qualifiedPackages(texts.flatMap(parseDpkgStatus).filter(isInstalled));
  },

  recordsIn(root) {
    const status = root.read(DPKG_STATUS);
    if (status === undefined) {
      return undefined;
    }
    return parseDpkgStatus(status).map((entry) => ({
      name: entry.name,
      version: entry.version,
      state: stateOf(entry),
    }));
  },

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
  manager: apt,
};

function stateOf(entry: DpkgEntry): PackageRecord["state"] {
  if (isInstalled(entry)) {
    return "installed";
  }
  return ["config-files", "not-installed"].includes(entry.state) ? "removed" : "partial";
}

/** Names packages as dpkg does: one of a foreign architecture has that architecture after a colon. */
function qualifiedPackages(entries: readonly DpkgEntry[]): Package[] {
  const unqualified = [...ANY_ARCHITECTURE, nativeArchitecture(entries)];
  return entries.map(({ name, version, architecture }) => ({
    name: unqualified.includes(architecture) ? name : `${name}:${architecture}`,
    version,
  }));
}

/** The architecture of the package dpkg. Without that package, this machine's is preferred, so that two images agree. */
function nativeArchitecture(entries: readonly DpkgEntry[]): string {
  const found = [...new Set(entries.map(({ architecture }) => architecture))]
    .filter((name) => !ANY_ARCHITECTURE.includes(name))
    .sort();
  const dpkgArchitecture = entries.find(({ name }) => name === "dpkg")?.architecture;
  return dpkgArchitecture ?? found.find((name) => name === HOST_ARCHITECTURE) ?? found[0] ?? "";
}

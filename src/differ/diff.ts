// Compares two lists of packages.

import type { Package, PackageDatabase } from "../distro/packages/database.ts";
import { DEFAULT_DATABASE } from "../distro/packages/registry.ts";

type VersionOrder = PackageDatabase["compareVersions"];

/** The keys are those of Differ's JSON. */
export interface PackageChange {
  readonly name: string;
  readonly new_version?: string;
  readonly previous_version?: string;
}

export const CHANGE_KINDS = ["added", "downgraded", "removed", "upgraded"] as const;
export type PackageDiff = Record<(typeof CHANGE_KINDS)[number], PackageChange[]>;

export const byName = (a: { name: string }, b: { name: string }): number =>
  Number(a.name > b.name) - Number(a.name < b.name);

function versionsByName(packages: readonly Package[]): Map<string, string[]> {
  const versions = new Map<string, string[]>();
  for (const { name, version } of packages) {
    const known = versions.get(name);
    if (known) {
      known.push(version);
    } else {
      versions.set(name, [version]);
    }
  }
  return versions;
}

/** Returns the versions of one package that only one of the lists has, from the highest down. */
function changedVersions(
  compareVersions: VersionOrder,
  before: readonly string[] = [],
  after: readonly string[] = [],
): { onlyBefore: string[]; onlyAfter: string[] } {
  if (before.length === 1 && after.length === 1 && before[0] === after[0]) {
    return { onlyBefore: [], onlyAfter: [] };
  }

  // The sort is stable, so among equal versions the old ones come first.
  const all = [...before, ...after]
    .map((version, index) => ({ version, isOld: index < before.length }))
    .sort((a, b) => compareVersions(b.version, a.version));
  // Versions are grouped by the comparison, since different texts may be equal, as "1.0" and "0:1.0" are.
  const groups: { version: string; inOld: boolean; inNew: boolean }[] = [];
  for (const { version, isOld } of all) {
    const last = groups.at(-1);
    if (last && compareVersions(last.version, version) === 0) {
      last.inNew ||= !isOld;
    } else {
      groups.push({ version, inOld: isOld, inNew: !isOld });
    }
  }
  return {
    onlyBefore: groups.filter(({ inNew }) => !inNew).map(({ version }) => version),
    onlyAfter: groups.filter(({ inOld }) => !inOld).map(({ version }) => version),
  };
}

/** Each list of the result is sorted by name. Where a name has several versions, those that changed are paired from the highest down. */
export function diffPackages(
  before: readonly Package[],
  after: readonly Package[],
  { compareVersions, unorderedNames = [] }: PackageDatabase = DEFAULT_DATABASE,
): PackageDiff {
  const diff: PackageDiff = { added: [], downgraded: [], removed: [], upgraded: [] };
  const oldVersions = versionsByName(before);
  const newVersions = versionsByName(after);
  for (const name of new Set([...oldVersions.keys(), ...newVersions.keys()])) {
    if (unorderedNames.includes(name)) {
      addUnpaired(diff, name, oldVersions.get(name), newVersions.get(name));
      continue;
    }
    const { onlyBefore, onlyAfter } = changedVersions(
      compareVersions,
      oldVersions.get(name),
      newVersions.get(name),
    );
    for (let index = 0; index < Math.max(onlyBefore.length, onlyAfter.length); index++) {
      const previous_version = onlyBefore[index];
      const new_version = onlyAfter[index];
      if (previous_version === undefined) {
        diff.added.push({ name, new_version });
      } else if (new_version === undefined) {
        diff.removed.push({ name, previous_version });
      } else {
        const kind = compareVersions(previous_version, new_version) < 0 ? "upgraded" : "downgraded";
        diff[kind].push({ name, new_version, previous_version });
      }
    }
  }

  for (const kind of CHANGE_KINDS) {
    diff[kind].sort(byName);
  }
  return diff;
}

/** For versions that have no order: each that only one list has was added or removed. */
function addUnpaired(
  diff: PackageDiff,
  name: string,
  before: readonly string[] = [],
  after: readonly string[] = [],
): void {
  const oldVersions = new Set(before);
  const newVersions = new Set(after);
  for (const version of new Set([...before, ...after])) {
    if (!oldVersions.has(version)) {
      diff.added.push({ name, new_version: version });
    } else if (!newVersions.has(version)) {
      diff.removed.push({ name, previous_version: version });
    }
  }
}

interface PackageList {
  /** Sorted by name. */
  readonly packages: readonly Package[];
  /** Absent for a release that was posted to Differ without its database's name. */
  readonly database?: PackageDatabase;
}

export function haveDifferentDatabases(a: PackageList, b: PackageList): boolean {
  return a.database !== undefined && b.database !== undefined && a.database !== b.database;
}

/** The names and versions of two families say nothing about each other, so there every package is replaced. */
export function diffReleases(before: PackageList, after: PackageList): PackageDiff {
  if (!haveDifferentDatabases(before, after)) {
    return diffPackages(before.packages, after.packages, after.database ?? before.database);
  }
  return {
    added: after.packages.map(({ name, version }) => ({ name, new_version: version })),
    downgraded: [],
    removed: before.packages.map(({ name, version }) => ({ name, previous_version: version })),
    upgraded: [],
  };
}

// Compares two lists of packages.

import type { Package, PackageDatabase } from "../distro/packages/database.ts";
import { DEFAULT_DATABASE } from "../distro/packages/registry.ts";

type VersionOrder = PackageDatabase["compareVersions"];

/** In Differ's spelling. */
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

/** The versions that only the first list has, and those that only the second has, each from the highest down. */
function unshared(
  compareVersions: VersionOrder,
  old: readonly string[] = [],
  now: readonly string[] = [],
): [string[], string[]] {
  if (old.length === 1 && now.length === 1 && old[0] === now[0]) {
    return [[], []];
  }
  // The sort is stable, so among equal versions the old ones come first.
  const all = [...old, ...now]
    .map((version, index) => ({ version, isOld: index < old.length }))
    .sort((a, b) => compareVersions(b.version, a.version));
  const groups: { version: string; inOld: boolean; inNew: boolean }[] = [];
  for (const { version, isOld } of all) {
    const last = groups.at(-1);
    if (last && compareVersions(last.version, version) === 0) {
      last.inNew ||= !isOld;
    } else {
      groups.push({ version, inOld: isOld, inNew: !isOld });
    }
  }
  const lacking = (side: "inOld" | "inNew"): string[] =>
    groups.filter((group) => !group[side]).map(({ version }) => version);
  return [lacking("inNew"), lacking("inOld")];
}

/** Each list is sorted by name. Where a name has several versions, those that changed are paired from the highest down. */
export function diffPackages(
  before: readonly Package[],
  after: readonly Package[],
  { compareVersions }: PackageDatabase = DEFAULT_DATABASE,
): PackageDiff {
  const diff: PackageDiff = { added: [], downgraded: [], removed: [], upgraded: [] };
  const [old, now] = [versionsByName(before), versionsByName(after)];
  for (const name of new Set([...old.keys(), ...now.keys()])) {
    const [gone, come] = unshared(compareVersions, old.get(name), now.get(name));
    for (let index = 0; index < Math.max(gone.length, come.length); index++) {
      const [previous_version, new_version] = [gone[index], come[index]];
      if (previous_version === undefined) {
        diff.added.push({ name, new_version });
      } else if (new_version === undefined) {
        diff.removed.push({ name, previous_version });
      } else {
        diff[compareVersions(previous_version, new_version) < 0 ? "upgraded" : "downgraded"].push({
          name,
          new_version,
          previous_version,
        });
      }
    }
  }
  for (const kind of CHANGE_KINDS) {
    diff[kind].sort(byName);
  }
  return diff;
}

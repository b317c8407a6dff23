// Debian's order of versions, as deb-version(7) gives it. Text that is no valid version is ordered by the same rules.

import { compareNumbers } from "../version-parts.ts";

/** Splits `[EPOCH:]UPSTREAM[-REVISION]`. */
function parseVersion(version: string): { epoch: string; upstream: string; revision: string } {
  const [, epoch = "0", rest = ""] = /^(?:\+?(\d+):)?(.*)$/s.exec(version.trim()) ?? [];
  const hyphen = rest.lastIndexOf("-");
  if (hyphen === -1) {
    return { epoch, upstream: rest, revision: "" };
  }
  return { epoch, upstream: rest.slice(0, hyphen), revision: rest.slice(hyphen + 1) };
}

/** A tilde comes before the end of a part, and letters before all other characters. */
function weightOf(character: string | undefined): number {
  if (character === undefined) {
    return 0;
  }
  if (character === "~") {
    return -1;
  }
  return character.charCodeAt(0) + (/[A-Za-z]/.test(character) ? 0 : 0x10000);
}

function compareText(a: string, b: string): number {
  for (let index = 0; index < Math.max(a.length, b.length); index++) {
    const difference = weightOf(a[index]) - weightOf(b[index]);
    if (difference !== 0) {
      return difference;
    }
  }
  return 0;
}

function comparePart(a: string, b: string): number {
  // The split puts text at even indexes, and digits at odd ones.
  const runsA = a.split(/(\d+)/);
  const runsB = b.split(/(\d+)/);
  for (let index = 0; index < Math.max(runsA.length, runsB.length); index++) {
    const compare = index % 2 === 0 ? compareText : compareNumbers;
    const difference = compare(runsA[index] ?? "", runsB[index] ?? "");
    if (difference !== 0) {
      return difference;
    }
  }
  return 0;
}

/** Negative if `a` is the earlier one. As for dpkg, the empty version is before all others. */
export function compareVersions(a: string, b: string): number {
  if (a === "" || b === "") {
    return a.length - b.length;
  }
  const first = parseVersion(a);
  const second = parseVersion(b);
  return (
    compareNumbers(first.epoch, second.epoch) ||
    comparePart(first.upstream, second.upstream) ||
    comparePart(first.revision, second.revision)
  );
}

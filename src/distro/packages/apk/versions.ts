// apk's order of versions, as apk-package(5) gives it: NUMBER{.NUMBER}[LETTER]{_SUFFIX[NUMBER]}[~HASH][-rNUMBER].

import { compareNumbers, compareStrings } from "../version-parts.ts";

const PRE_RELEASES = ["alpha", "beta", "pre", "rc"];
const SUFFIXES = [...PRE_RELEASES, "cvs", "svn", "git", "hg", "p"];

interface PartKind {
  /** Matches at one position, and captures the part's value. */
  readonly pattern: RegExp;
  compare(a: string, b: string): number;
}

/** Where two versions go on with parts of different kinds, the kind that is later in this list is the later version. */
const KINDS = {
  preRelease: { pattern: new RegExp(`_(${PRE_RELEASES.join("|")})(?![a-z])`, "y"), compare: compareSuffixes },
  end: { pattern: /($)/y, compare: compareStrings },
  revision: { pattern: /-r(\d+)/y, compare: compareNumbers },
  hash: { pattern: /~([\da-f]+)/y, compare: compareStrings },
  suffixNumber: { pattern: /(?<=[a-z])(\d+)/y, compare: compareNumbers },
  suffix: { pattern: new RegExp(`_(${SUFFIXES.join("|")})(?![a-z])`, "y"), compare: compareSuffixes },
  letter: { pattern: /([a-z])/y, compare: compareStrings },
  laterNumber: { pattern: /\.(\d+)/y, compare: compareLaterNumbers },
  firstNumber: { pattern: /^(\d+)/y, compare: compareNumbers },
} satisfies Record<string, PartKind>;
const RANKED: readonly PartKind[] = Object.values(KINDS);
/** Whatever remains of a text that is no valid version. It comes before every other kind. */
const INVALID: PartKind = { pattern: /(.*)/sy, compare: compareStrings };

function compareSuffixes(a: string, b: string): number {
  return SUFFIXES.indexOf(a) - SUFFIXES.indexOf(b);
}

/** A leading zero makes them compare as decimal fractions do: 8.2.0015 is before 8.2.002. */
function compareLaterNumbers(a: string, b: string): number {
  return a.startsWith("0") || b.startsWith("0") ? compareStrings(a, b) : compareNumbers(a, b);
}

function partAt(text: string, position: number): { kind: PartKind; value: string; end: number } {
  for (const kind of RANKED) {
    kind.pattern.lastIndex = position;
    const value = kind.pattern.exec(text)?.[1];
    if (value !== undefined) {
      return { kind, value, end: kind.pattern.lastIndex };
    }
  }
  return { kind: INVALID, value: text.slice(position), end: text.length };
}

/** Negative if `a` is the earlier one. */
export function compareVersions(a: string, b: string): number {
  let partA = partAt(a, 0);
  let partB = partAt(b, 0);
  while (partA.kind === partB.kind) {
    const difference = partA.kind.compare(partA.value, partB.value);
    if (difference !== 0 || partA.kind === KINDS.end) {
      return difference;
    }
    partA = partAt(a, partA.end);
    partB = partAt(b, partB.end);
  }
  return RANKED.indexOf(partA.kind) - RANKED.indexOf(partB.kind);
}

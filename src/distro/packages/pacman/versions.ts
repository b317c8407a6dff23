// pacman's order of versions, which vercmp(8) shows. It began as rpm's, but a tilde and a caret mean nothing, the
// length of a separator counts, and trailing letters mark a pre-release: 1.0rc is before 1.0.

import { compareNumbers, compareRuns, parseEvr } from "../version-parts.ts";

interface Segment {
  readonly separator: string;
  /** Digits, or letters. It is empty at the end of the text. */
  readonly run: string;
}

const END: Segment = { separator: "", run: "" };

function segmentsOf(text: string): Segment[] {
  const matches = [...text.matchAll(/([^A-Za-z\d]*)(\d+|[A-Za-z]*)/g)];
  return matches.map(([, separator = "", run = ""]) => ({ separator, run }));
}

/** Where one text has no run left: letters that follow come before the end, and anything else after it. */
function compareEndings(a: Segment, b: Segment): number {
  const eitherHasEnded = [a, b].some(({ separator, run }) => separator + run === "");
  const rankOf = ({ separator, run }: Segment): number => {
    // Separators are skipped only while both texts go on.
    const rest = eitherHasEnded ? separator + run : run;
    if (rest === "") {
      return 0;
    }
    return /^[A-Za-z]/.test(rest) ? -1 : 1;
  };
  return rankOf(a) - rankOf(b);
}

function comparePart(a: string, b: string): number {
  const segmentsB = segmentsOf(b);
  for (const [index, segmentA] of segmentsOf(a).entries()) {
    const segmentB = segmentsB[index] ?? END;
    if (segmentA.run === "" || segmentB.run === "") {
      return compareEndings(segmentA, segmentB);
    }
    const difference =
      segmentA.separator.length - segmentB.separator.length || compareRuns(segmentA.run, segmentB.run);
    if (difference !== 0) {
      return difference;
    }
  }
  return 0;
}

/** Negative if `a` is the earlier one. Releases count only if both versions have one. */
export function compareVersions(a: string, b: string): number {
  const first = parseEvr(a);
  const second = parseEvr(b);
  const difference = compareNumbers(first.epoch, second.epoch) || comparePart(first.version, second.version);
  if (difference !== 0 || first.release === undefined || second.release === undefined) {
    return difference;
  }
  return comparePart(first.release, second.release);
}

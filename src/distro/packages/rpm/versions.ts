// rpm's order of versions, as rpm-version(7) gives it.

import { compareNumbers, compareRuns, parseEvr } from "../version-parts.ts";

/** Any other character only separates two segments. */
const SEGMENT = /\d+|[A-Za-z]+|[~^]/g;

/** A tilde comes before the end of the text, and a caret between the end and any further run. */
function rankOf(segment: string | undefined): number {
  const rank = ["~", undefined, "^"].indexOf(segment);
  return rank === -1 ? 3 : rank;
}

function comparePart(a: string, b: string): number {
  const segmentsA = a.match(SEGMENT) ?? [];
  const segmentsB = b.match(SEGMENT) ?? [];
  for (let index = 0; index < Math.max(segmentsA.length, segmentsB.length); index++) {
    const segmentA = segmentsA[index];
    const segmentB = segmentsB[index];
    const difference = rankOf(segmentA) - rankOf(segmentB) || compareRuns(segmentA ?? "", segmentB ?? "");
    if (difference !== 0) {
      return difference;
    }
  }
  return 0;
}

/** Negative if `a` is the earlier one. A version without a release comes before the same with one. */
export function compareVersions(a: string, b: string): number {
  const first = parseEvr(a);
  const second = parseEvr(b);
  return (
    compareNumbers(first.epoch, second.epoch) ||
    comparePart(first.version, second.version) ||
    Number(first.release !== undefined) - Number(second.release !== undefined) ||
    comparePart(first.release ?? "", second.release ?? "")
  );
}

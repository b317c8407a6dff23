import type { PackageDiff } from "../../differ/diff.ts";
import { table } from "./table.ts";

const ORDER = ["added", "upgraded", "downgraded", "removed"] as const;

/** A table of the changes, and a line with their numbers. */
export function diffLines(diff: PackageDiff): string[] {
  const rows = ORDER.flatMap((kind) =>
    diff[kind].map(({ name, previous_version = "-", new_version = "-" }) => [
      kind,
      name,
      previous_version,
      new_version,
    ]),
  );
  if (rows.length === 0) {
    return ["No package changes."];
  }
  return [
    ...table([["Change", "Package", "Old", "New"], ...rows]),
    ORDER.map((kind) => `${diff[kind].length} ${kind}`).join(", "),
  ];
}

import type { PackageDiff } from "../../differ/diff.ts";
import { table } from "./table.ts";

const CHANGE_KINDS = ["added", "upgraded", "downgraded", "removed"] as const;

/** A table of the changes, and a line that counts each kind. */
export function diffLines(diff: PackageDiff): string[] {
  const rows = CHANGE_KINDS.flatMap((kind) =>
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
    CHANGE_KINDS.map((kind) => `${diff[kind].length} ${kind}`).join(", "),
  ];
}

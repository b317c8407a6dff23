// The errors and limits that the parsers of all databases share. A database comes from an image, so it may hold anything.

import { InstallerError } from "../../core/errors.ts";
import type { PackageRecord } from "./database.ts";

const MAX_PACKAGES = 200_000;
/** A name, a version or an architecture: no blanks or control characters, and of a sane length. */
const WORD = /^[^\s\p{Cc}]{1,512}$/u;

/** A database in a format that is recognised, and not read. */
export class UnsupportedDatabase extends InstallerError {}

export function corruptDatabase(path: string, reason: string): InstallerError {
  return new InstallerError("content", `the package database ${path} is corrupt: ${reason}`, {
    hint: "repair it with the distribution's own tools, or build the image again",
  });
}

export function checkPackageCount(path: string, count: number): void {
  if (count > MAX_PACKAGES) {
    throw new InstallerError(
      "content",
      `the package database ${path} has more than ${MAX_PACKAGES} packages`,
    );
  }
}

/** Collects the records that a parser yields, and refuses too many, or one that cannot be a package's. */
export function checkedRecords(path: string, parsed: Iterable<PackageRecord>): PackageRecord[] {
  const records: PackageRecord[] = [];
  for (const record of parsed) {
    const { name, version, architecture } = record;
    if (!WORD.test(name) || !WORD.test(version) || (architecture && !WORD.test(architecture))) {
      throw corruptDatabase(path, `package ${records.length + 1} has no valid name, version or architecture`);
    }
    checkPackageCount(path, records.push(record));
  }
  return records;
}

/** Yields the runs of lines between blank lines one by one, since splitting a large text takes many times its size. */
export function* paragraphsOf(text: string): Generator<string> {
  const firstCharacter = /\S/g;
  const blankLine = /\n[ \t\r]*\n/g;
  for (let start = firstCharacter.exec(text); start; start = firstCharacter.exec(text)) {
    blankLine.lastIndex = start.index;
    const end = blankLine.exec(text)?.index ?? text.length;
    yield text.slice(start.index, end);
    firstCharacter.lastIndex = end;
  }
}

/** For a database that is one text file. */
export function presenceOfText(content: Buffer | undefined): "absent" | "empty" | "filled" {
  if (content === undefined) {
    return "absent";
  }
  const SPACE = 0x20;
  return content.some((byte) => byte > SPACE || byte === 0) ? "filled" : "empty";
}

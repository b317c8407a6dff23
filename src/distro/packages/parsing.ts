// The errors and limits that the parsers of all databases share. A database comes from an image, so it may hold anything.

import { InstallerError } from "../../core/errors.ts";
import { formatBytes, MiB } from "../../core/sizes.ts";
import type { PackageRecord } from "./database.ts";

const MAX_PACKAGES = 200_000;
/** dpkg's record of a package takes about 1 KiB. */
export const MAX_TEXT_BYTES = 64 * MiB;
/** apk's record of a package lists each of its files. */
const MAX_PARAGRAPH_BYTES = 16 * MiB;
const NEWLINE = 0x0a;
const BLANKS = [...Buffer.from(" \t\r\n")];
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

/** Yields the runs of lines between blank lines. Each is decoded by itself, since text may take twice its bytes. */
export function* paragraphsOf(path: string, content: Buffer): Generator<string> {
  for (let start = skipBlanks(content, 0); start < content.length; ) {
    const end = endOfParagraph(content, start);
    if (end - start > MAX_PARAGRAPH_BYTES) {
      throw corruptDatabase(path, `one of its records is larger than ${formatBytes(MAX_PARAGRAPH_BYTES)}`);
    }
    yield content.toString("utf8", start, end);
    start = skipBlanks(content, end);
  }
}

function skipBlanks(content: Buffer, start: number): number {
  let position = start;
  while (BLANKS.includes(content[position] ?? 0)) {
    position++;
  }
  return position;
}

/** The newline that a blank line follows, or else the end of the content. */
function endOfParagraph(content: Buffer, start: number): number {
  let lastNewline: number | undefined;
  for (let position = start; position < content.length; position++) {
    const byte = content[position] ?? 0;
    if (byte === NEWLINE && lastNewline !== undefined) {
      return lastNewline;
    }
    if (byte === NEWLINE) {
      lastNewline = position;
    } else if (lastNewline !== undefined && !BLANKS.includes(byte)) {
      lastNewline = undefined;
    }
  }
  return content.length;
}

/** For a database that is one text file. */
export function presenceOfText(content: Buffer | undefined): "absent" | "empty" | "filled" {
  if (content === undefined) {
    return "absent";
  }
  const SPACE = 0x20;
  return content.some((byte) => byte > SPACE || byte === 0) ? "filled" : "empty";
}

// The kernel arguments that the administrator chooses, which are kept in /etc/abroot/kargs.

import { InstallerError } from "../../core/errors.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { KARGS } from "./paths.ts";

const DEFAULT_KARGS = "quiet splash bgrt_disable $vt_handoff";
/** Each root's menu entry sets these itself. */
const RESERVED = /^(root|init|abroot\.trial)=/;

/** Splits as the kernel does, at spaces outside double quotes, and drops repeats. */
export function splitKargs(text: string): string[] {
  return [...new Set(text.match(/(?:"[^"\n]*"|[^\s])+/g) ?? [])];
}

/** Validates arguments that a person gave, and returns them as one line. */
export function checkedKargs(text: string): string {
  const words = splitKargs(text);
  for (const word of words) {
    const problem = kargProblem(word);
    if (problem) {
      throw new InstallerError("usage", `the kernel argument ${JSON.stringify(word)} ${problem}`);
    }
  }
  return words.join(" ");
}

function kargProblem(word: string): string | undefined {
  if (RESERVED.test(word)) {
    return "is set for each root by itself";
  }
  if (/\p{Cc}/u.test(word)) {
    return "has a control character";
  }
  const quoteCount = word.split('"').length - 1;
  return quoteCount % 2 === 1 ? "has an open quote" : undefined;
}

export function readKargs(files: RootFiles, path = KARGS): string {
  return splitKargs(files.read(path) ?? DEFAULT_KARGS).join(" ");
}

export function writeKargs(files: RootFiles, kargs: string): void {
  const old = files.read(KARGS);
  if (old?.trim() === kargs) {
    return;
  }
  if (old !== undefined) {
    files.write(`${KARGS}.bak`, old);
  }
  files.write(KARGS, `${kargs}\n`);
}

/** The arguments for a root's menu entry, without those that the entry sets itself. */
export function unreservedKargs(kargs: string): string[] {
  return splitKargs(kargs).filter((word) => !RESERVED.test(word));
}

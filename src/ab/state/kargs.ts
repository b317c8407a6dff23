import { InstallerError } from "../../core/errors.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { KARGS } from "./paths.ts";

const DEFAULT_KARGS = "quiet splash bgrt_disable $vt_handoff";
/** Each root's menu sets these. */
const RESERVED = /^(root|init|abroot\.trial)=/;

/** Splits as the kernel does, at spaces outside double quotes, and drops repeats. */
export function splitKargs(text: string): string[] {
  return [...new Set(text.match(/(?:"[^"\n]*"|[^\s])+/g) ?? [])];
}

/** One line, for arguments that a person gives. */
export function checkedKargs(text: string): string {
  const words = splitKargs(text);
  for (const word of words) {
    const fault = RESERVED.test(word)
      ? "is set for each root by itself"
      : /\p{Cc}/u.test(word)
        ? "has a control character"
        : word.split('"').length % 2 === 0 && "has an open quote";
    if (fault) {
      throw new InstallerError("usage", `the kernel argument ${JSON.stringify(word)} ${fault}`);
    }
  }
  return words.join(" ");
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

// The kernel arguments that the administrator chooses, which are kept in /etc/abroot/kargs.

import { InstallerError } from "../../core/errors.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { KARGS } from "./paths.ts";

const DEFAULT_KARGS = "quiet splash bgrt_disable $vt_handoff";
/** Each root's menu entry sets these itself. */
const RESERVED = /^(root|init|abroot\.trial)=/;

/** On a trial boot, whatever would wait for a person restarts the machine instead. */
const TRIAL_KARGS = ["panic=5", "rd.shell=0", "rd.emergency=reboot"];
/** The arguments that would override those, or stop the initramfs in a shell. */
const AGAINST_TRIAL =
  /^"?(panic|sysctl[./]kernel[./]panic|rd\.shell|rdshell|rd\.emergency|rd\.break|rdbreak|break)(=|"?$)/;

/** Splits as the kernel does, at spaces outside double quotes. Order and repeats matter, as with `hugepages=`. */
export function splitKargs(text: string): string[] {
  return text.match(/(?:"[^"\n]*"|[^\s])+/g) ?? [];
}

export const nameOfKarg = (karg: string): string => karg.replace(/=.*/s, "");

/** An argument without a value says nothing new the second time. */
export function withoutRepeatedFlags(kargs: readonly string[]): string[] {
  return kargs.filter((karg, index) => karg.includes("=") || kargs.indexOf(karg) === index);
}

/** Appends to the kernel's own arguments, which end at `--`. To add the same again changes nothing. */
export function withKargsAdded(kargs: readonly string[], words: readonly string[]): string[] {
  const added = withoutRepeatedFlags(words).filter((word) => word.includes("=") || !kargs.includes(word));
  if (kargs.some((_, start) => added.every((word, offset) => kargs[start + offset] === word))) {
    return [...kargs];
  }
  const end = kargs.includes("--") && !words.includes("--") ? kargs.indexOf("--") : kargs.length;
  return kargs.toSpliced(end, 0, ...added);
}

/**
 * Removes what the words of a command line name, and returns those that named nothing. A bare name stands for every
 * value. Quotes do not count, since the shell takes them off `name="a b"`.
 */
export function withKargsRemoved(
  kargs: readonly string[],
  commandLineWords: readonly string[],
): { kept: string[]; absent: string[] } {
  const unquoted = (text: string): string => text.replaceAll('"', "");
  const names = (word: string, karg: string): boolean =>
    [unquoted(karg), nameOfKarg(unquoted(karg))].includes(unquoted(word));
  const isPresent = (word: string): boolean => kargs.some((karg) => names(word, karg));
  const unwanted = commandLineWords.flatMap((word) => (isPresent(word) ? [word] : splitKargs(word)));
  return {
    kept: kargs.filter((karg) => !unwanted.some((word) => names(word, karg))),
    absent: unwanted.filter((word) => !isPresent(word)),
  };
}

/** Whether a word of a command line may be a value with spaces, whose quotes the shell has taken off. */
export const mayHaveLostQuotes = (word: string): boolean => /^[^\s"=]+=[^\s"]*\s+[^\s"=][^"=]*$/.test(word);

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

/** The same for a trial boot. */
export function kargsForTrial(kargs: string): string[] {
  return [...TRIAL_KARGS, ...unreservedKargs(kargs).filter((word) => !AGAINST_TRIAL.test(word))];
}

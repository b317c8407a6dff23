// Finds mistakes in a recipe's mount options during the plan, before the disks are changed and the mount fails.

import { distance } from "fastest-levenshtein";
import { FILESYSTEMS, filesystemOfType } from "./registry.ts";

/** The options that mount(8) and the kernel take for every filesystem. */
const GENERIC_OPTIONS = `
  defaults rw ro auto fail _netdev user users owner group exec suid dev atime diratime relatime strictatime
  lazytime sync async dirsync iversion mand symfollow silent loud comment context fscontext defcontext rootcontext`;

export interface UnknownOption {
  readonly name: string;
  /** The mount is sure to fail: the option belongs to another filesystem, or looks like a typo. */
  readonly isCertain: boolean;
  /** The known option that was probably meant. */
  readonly suggestion?: string;
}

/** Splits a list of option names, and adds the negation of each. */
function withNegations(names: string): string[] {
  return names
    .trim()
    .split(/\s+/)
    .flatMap((name) => [name, `no${name}`]);
}

/** Returns the first option that a filesystem is not known to take, if its options are known at all. */
export function unknownOption(type: string, options: string): UnknownOption | undefined {
  const ownOptions = filesystemOfType(type)?.knownMountOptions;
  if (!ownOptions) {
    return undefined;
  }

  const known = withNegations(`${GENERIC_OPTIONS} ${ownOptions.names}`);
  // Options that start with x- are for programs such as systemd, and never reach the kernel.
  const name = options
    .split(",")
    .map((option) => option.replace(/=.*/, ""))
    .find((option) => !known.includes(option) && !/^x-/i.test(option));
  if (name === undefined) {
    return undefined;
  }

  const maxEdits = name.length > 6 ? 2 : 1;
  const suggestion = known.find((candidate) => distance(name, candidate) <= maxEdits);
  const belongsToAnother = FILESYSTEMS.some(
    ({ knownMountOptions }) => knownMountOptions && withNegations(knownMountOptions.names).includes(name),
  );
  return { name, suggestion, isCertain: suggestion !== undefined || belongsToAnother };
}

/** Returns the first `name=value` whose value no filesystem takes, among the options whose values are declared. */
export function optionWithInvalidValue(options: string): string | undefined {
  return options.split(",").find((option) => {
    const [, name = "", value = ""] = /^([^=]*)=(.*)$/.exec(option) ?? [];
    const patterns = valuePatternsOf(name);
    return patterns.length > 0 && !patterns.some((pattern) => pattern.test(value));
  });
}

function valuePatternsOf(optionName: string): RegExp[] {
  return FILESYSTEMS.flatMap(({ knownMountOptions }) => Object.entries(knownMountOptions?.values ?? {}))
    .filter(([name]) => name === optionName)
    .map(([, pattern]) => pattern);
}

import { InstallerError } from "../../core/errors.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import type { Config } from "../state/config.ts";

export interface PackageLists {
  readonly add: readonly string[];
  readonly remove: readonly string[];
}

const LISTS = { add: "/etc/abroot/packages.add", remove: "/etc/abroot/packages.remove" } as const;
const SUMMARY = "/usr/share/abroot/package-summary";
const AGREEMENT = "/etc/abroot/ABPkgManager.userAgreement";
/** With an architecture, a version or a release, as apt takes them. Never an option. */
const NAME = /^[A-Za-z0-9][\w+.:~=/@-]*$/;
export const NO_PACKAGES: PackageLists = { add: [], remove: [] };

const linesOf = (text = ""): string[] => [
  ...new Set(
    text
      .split("\n")
      .map((line) => line.trim())
      .filter((line) => line !== "" && !line.startsWith("#")),
  ),
];

export function checkPackageName(name: string, category: "usage" | "recipe" = "usage"): void {
  if (!NAME.test(name)) {
    throw new InstallerError(category, `${JSON.stringify(name)} is not a package's name`);
  }
}

/** Without the architecture, version or release. */
export const bareName = (name: string): string => name.replace(/[:=/].*/, "");

/** What is wanted. */
export function readLists(files: RootFiles): PackageLists {
  const read = (path: string): string[] => linesOf(files.read(path)).flatMap((line) => line.split(/\s+/));
  return { add: read(LISTS.add), remove: read(LISTS.remove) };
}

export function writeLists(files: RootFiles, lists: PackageLists): void {
  for (const kind of ["add", "remove"] as const) {
    files.write(LISTS[kind], lists[kind].map((name) => `${name}\n`).join(""));
  }
}

/** To add a removed package, or to remove an added one, only cancels that. */
export function withChange(
  lists: PackageLists,
  kind: keyof PackageLists,
  names: readonly string[],
): PackageLists {
  const opposite = kind === "add" ? "remove" : "add";
  const cancels = (name: string, other: string): boolean => name === other || name === bareName(other);
  return {
    ...lists,
    [kind]: [
      ...new Set([
        ...lists[kind],
        ...names.filter((name) => !lists[opposite].some((other) => cancels(name, other))),
      ]),
    ],
    [opposite]: lists[opposite].filter((other) => !names.some((name) => cancels(name, other))),
  };
}

/** What a root was built with. */
export function readApplied(root: RootFiles): PackageLists {
  const lines = linesOf(root.read(SUMMARY));
  const after = (sign: string): string[] =>
    lines.filter((line) => line.startsWith(`${sign} `)).map((line) => line.slice(2));
  return { add: after("+"), remove: after("-") };
}

export function writeApplied(root: RootFiles, { add, remove }: PackageLists): void {
  const lines = [...add.map((name) => `+ ${name}\n`), ...remove.map((name) => `- ${name}\n`)];
  if (lines.length > 0) {
    root.write(SUMMARY, lines.join(""));
  } else {
    root.remove(SUMMARY);
  }
}

/** What must be added and removed to get from `applied` to `wanted`. */
export function pendingChanges(applied: PackageLists, wanted: PackageLists): PackageLists {
  const less = (names: readonly string[], others: readonly string[]): string[] =>
    names.filter((name) => !others.includes(name));
  return {
    add: [...new Set([...less(wanted.add, applied.add), ...less(applied.remove, wanted.remove)])],
    remove: [...new Set([...less(wanted.remove, applied.remove), ...less(applied.add, wanted.add)])],
  };
}

export const hasAgreed = (files: RootFiles): boolean => files.exists(AGREEMENT);

export function recordAgreement(files: RootFiles): void {
  files.write(AGREEMENT, `${new Date().toISOString()}\n`);
}

/** The lists, where the configuration lets packages be layered. */
export function listsInForce(files: RootFiles, { iPkgMngStatus }: Config): PackageLists {
  return iPkgMngStatus === 0 || (iPkgMngStatus === 2 && !hasAgreed(files)) ? NO_PACKAGES : readLists(files);
}

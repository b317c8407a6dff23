import type { Volume } from "../../system/block/volume.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { unescapeField } from "../../system/mount/mounts.ts";

const FSTAB = "/etc/fstab";

const fieldsOf = (line: string): string[] => (/^\s*#/.test(line) ? [] : line.trim().split(/\s+/));
const isRootLine = (line: string): boolean => fieldsOf(line)[1] === "/";

export function mountpointsIn(files: RootFiles): string[] {
  const targets = (files.read(FSTAB) ?? "").split("\n").map((line) => unescapeField(fieldsOf(line)[1] ?? ""));
  return targets.filter((target) => target.startsWith("/") && target !== "/");
}

export function rootLineIn(files: RootFiles): string | undefined {
  return files.read(FSTAB)?.split("\n").find(isRootLine);
}

/** The line for a read-only root, with the options that the line in `files` has. */
export function rootLineFor({ uuid, type }: Volume, files: RootFiles): string {
  const [, , oldType, options = ""] = fieldsOf(rootLineIn(files) ?? "");
  const kept =
    oldType === type
      ? options.split(",").filter((option) => !["ro", "rw", "defaults", ""].includes(option))
      : [];
  return `UUID=${uuid} / ${type} ${["ro", ...kept].join(",")} 0 0`;
}

/** Each root's fstab names that root, and is otherwise the same. */
export function setRootLine(files: RootFiles, line: string): void {
  files.editLines(FSTAB, (lines) => {
    const others = lines.filter((other) => !isRootLine(other));
    return others.toSpliced(Math.max(0, lines.findIndex(isRootLine)), 0, line);
  });
}

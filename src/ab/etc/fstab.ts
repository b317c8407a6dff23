// Both roots have the same fstab, but for the line that mounts the root itself.

import { fstabSource } from "../../filesystems/fstab.ts";
import type { Volume } from "../../system/block/volume.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { unescapeField } from "../../system/mount/mounts.ts";

const FSTAB = "/etc/fstab";

const NOT_CARRIED_OVER = ["ro", "rw", "defaults", ""];

/** Every field of a comment or an empty line is empty. */
function parseLine(line: string): Record<"target" | "type" | "options" | "pass", string> {
  const isComment = /^\s*#/.test(line);
  const [, target = "", type = "", options = "", , pass = "0"] = isComment ? [] : line.trim().split(/\s+/);
  return { target, type, options, pass };
}

const isRootLine = (line: string): boolean => parseLine(line).target === "/";

const UNITS = "/etc/systemd/system";

/** The mountpoints in fstab and in the administrator's mount units, other than the root. */
export function mountpointsIn(files: RootFiles): string[] {
  const inFstab = (files.read(FSTAB) ?? "").split("\n").map((line) => unescapeField(parseLine(line).target));
  const units = files.list(UNITS).filter((name) => name.endsWith(".mount"));
  const inUnits = units.map(
    (name) => /^Where=(.*?)\s*$/m.exec(files.read(`${UNITS}/${name}`) ?? "")?.[1] ?? "",
  );
  return [...inFstab, ...inUnits].filter((target) => target.startsWith("/") && target !== "/");
}

/** How fstab has /var mounted. Without a line for it, /var is checked. */
export function varSettingsIn(files: RootFiles): { options: string; isChecked: boolean } {
  const line = (files.read(FSTAB) ?? "")
    .split("\n")
    .map(parseLine)
    .findLast(({ target }) => /^\/var\/?$/.test(target));
  return { options: line?.options ?? "", isChecked: line?.pass !== "0" };
}

export function rootLineIn(files: RootFiles): string | undefined {
  return files.read(FSTAB)?.split("\n").find(isRootLine);
}

/** The line that mounts a volume as a read-only root. It keeps the old line's options if the type is the same. */
export function rootLineFor(volume: Volume, files: RootFiles): string {
  const { type } = volume;
  const old = parseLine(rootLineIn(files) ?? "");
  const oldOptions = old.type === type ? old.options.split(",") : [];
  const kept = oldOptions.filter((option) => !NOT_CARRIED_OVER.includes(option));
  return `${fstabSource(volume)} / ${type} ${["ro", ...kept].join(",")} 0 0`;
}

/** Replaces the root's line where it stands. If there is none, `line` comes first. */
export function setRootLine(files: RootFiles, line: string): void {
  files.editLines(FSTAB, (lines) => {
    const others = lines.filter((other) => !isRootLine(other));
    const position = Math.max(0, lines.findIndex(isRootLine));
    return others.toSpliced(position, 0, line);
  });
}

// Lists how /etc differs from the image's, and takes changes back.

import { chmodSync } from "node:fs";
import { posix } from "node:path";
import { InstallerError } from "../../core/errors.ts";
import { isBelow, isWithin } from "../../core/paths.ts";
import type { Host } from "../../system/exec/host.ts";
import { RootFiles } from "../../system/files/root-files.ts";
import { copyTree, entryExists, removeTree } from "../../system/files/trees.ts";
import { PRISTINE_ETC, STATE } from "../state/paths.ts";
import { type AbSystem, conflictsOf, etcOf } from "../system/system.ts";
import { acceptConflicts, pathOfConflict } from "./conflicts.ts";
import { NOT_MERGED, withinEtc } from "./merge.ts";
import { type Entry, entriesIn, isSameEntry, readTreeWithAttributes } from "./tree.ts";

/** Where `etc reset` keeps the last version that it replaced of each path. */
export const RESET_BACKUPS = `${STATE}/etc-before-reset`;
/** Without its own version of these, the machine would not boot, let nobody in, or lose its image and its keys. */
const MACHINE_FILES = [
  "fstab",
  "crypttab",
  "machine-id",
  "passwd",
  "shadow",
  "group",
  "gshadow",
  "abroot",
].map((name) => `/etc/${name}`);

export interface LocalChange {
  readonly path: string;
  readonly change: "added" | "modified" | "deleted";
  /** Whether the image changed it too, and nobody has resolved that yet. */
  readonly conflict: boolean;
}

function checkHasPristine({ files }: AbSystem): void {
  if (!files.exists(PRISTINE_ETC)) {
    throw new InstallerError("machine", `this root has no ${PRISTINE_ETC} to compare with`, {
      hint: "the next upgrade makes one",
    });
  }
}

export async function listLocalChanges(host: Host, system: AbSystem): Promise<LocalChange[]> {
  checkHasPristine(system);
  const read = async (folder: string): Promise<Map<string, Entry>> =>
    new Map(entriesIn(await readTreeWithAttributes(host, folder, (path) => NOT_MERGED.includes(path))));
  const etc = etcOf(system);
  const [base, local] = await Promise.all([read(etc.base), read(etc.local)]);
  const conflicts = conflictsOf(system).map(pathOfConflict);

  const changed = [...new Set([...base.keys(), ...local.keys()])].filter(
    (name) => !isSameEntry(base.get(name), local.get(name)),
  );
  return changed.sort().map((name) => {
    const path = posix.resolve(`/etc${Buffer.from(name, "latin1")}`);
    const inBoth = base.has(name) && local.has(name);
    const onlyOne = local.has(name) ? "added" : "deleted";
    return { path, change: inBoth ? "modified" : onlyOne, conflict: conflicts.includes(path) };
  });
}

/** A relative path starts in /etc. */
export function pathInEtc(given: string): string {
  const path = posix.resolve("/etc", given);
  if (!isBelow(path, "/etc")) {
    throw new InstallerError("usage", `${given} is not a path below /etc`);
  }
  return path;
}

/** Makes each path as the image has it, and removes one that the image lacks. All are checked before any is changed. */
export async function resetPaths(host: Host, system: AbSystem, paths: readonly string[]): Promise<void> {
  checkHasPristine(system);
  const { files } = system;
  const etc = etcOf(system);
  const jobs = paths.map((path) => {
    const own = files.locateEntry(path);
    const image = new RootFiles(etc.base).locateEntry(withinEtc(path));
    if (own !== etc.local + withinEtc(path) || image !== etc.base + withinEtc(path)) {
      throw new InstallerError("usage", `${path} lies behind a symlink`, {
        hint: "reset the symlink, or name the path that it leads to",
      });
    }
    if (MACHINE_FILES.some((machineFile) => isWithin(path, machineFile))) {
      throw new InstallerError(
        "usage",
        `${path} describes this machine, so the image's version would break it`,
        {
          hint: `edit it by hand; the image's is ${PRISTINE_ETC}${withinEtc(path)}`,
        },
      );
    }
    if (!entryExists(own) && !entryExists(image)) {
      throw new InstallerError("usage", `neither this system nor its image has ${path}`);
    }
    return { path, own, image };
  });

  chmodSync(files.makeDirectory(RESET_BACKUPS), 0o700);
  for (const { path, own, image } of jobs) {
    if (entryExists(own)) {
      const backup = files.locateEntry(RESET_BACKUPS + withinEtc(path));
      await removeTree(host, backup);
      await copyTree(host, own, backup);
      await removeTree(host, own);
    }
    if (entryExists(image)) {
      await copyTree(host, image, own);
    }
  }
}

/** Resolves the conflicts at or below each path in favour of the local version. */
export function keepPaths(system: AbSystem, paths: readonly string[]): void {
  const open = conflictsOf(system);
  const chosen = paths.flatMap((path) => {
    const there = open.filter((conflict) => isWithin(pathOfConflict(conflict), path));
    if (there.length === 0) {
      throw new InstallerError("usage", `${path} has no open conflict`, {
        hint: "installer status lists them",
      });
    }
    return there;
  });
  acceptConflicts(etcOf(system).local, chosen);
}

// /opt and /usr/local are overlays on a booted system, with their upper folders in /var. init.sh mounts them.

import { lstatSync, readdirSync } from "node:fs";
import type { Host } from "../../system/exec/host.ts";
import { copyEntries } from "../../system/files/entries.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { mountScoped, overlayArguments } from "../../system/mount/temporary-mounts.ts";
import { bytePath, stampOfTree } from "../etc/tree.ts";
import { PRISTINE_ETC, STATE } from "../state/paths.ts";

const UPPER_OPT = `${STATE}/opt`;
/** A system without `UPPER_OPT` uses this, as ABRoot does, though the programs in /opt keep their data there. */
const OLD_UPPER_OPT = "/var/opt";
const UPPER_USR_LOCAL = "/var/usrlocal";

/** Each folder of `root` that gets an overlay, with its upper folder. `system` has /var mounted. */
function overlaidFolders(system: RootFiles, root: RootFiles): { folder: string; upper: string }[] {
  const all = [
    {
      folder: root.locateEntry("/opt"),
      upper: system.locate(system.exists(UPPER_OPT) ? UPPER_OPT : OLD_UPPER_OPT),
    },
    { folder: root.locateEntry("/usr/local"), upper: system.locate(UPPER_USR_LOCAL) },
  ];
  return all.filter(({ folder }) => lstatSync(folder, { throwIfNoEntry: false })?.isDirectory());
}

/** Gives a new system its own upper folder for /opt, unless a /var that the recipe keeps has used the old one. */
export function makeUpperOpt(system: RootFiles): void {
  if (!system.exists(`${STATE}/work/opt`)) {
    system.makeDirectory(UPPER_OPT);
  }
}

/** Copies what an install's steps wrote in root A's two folders to the upper ones, where it outlasts that root. */
export async function keepLocalFiles(host: Host, rootA: RootFiles): Promise<void> {
  // That copy was made right after the image was unpacked.
  const unpackedAt = lstatSync(rootA.locate(PRISTINE_ETC)).ctimeMs;
  for (const { folder, upper } of overlaidFolders(rootA, rootA)) {
    /** A folder comes along with what has changed in it. */
    const changedIn = (path: string): string[] => {
      const stats = lstatSync(bytePath(folder, path));
      const names = stats.isDirectory() ? readdirSync(bytePath(folder, path), "latin1") : [];
      const below = names.flatMap((name) => changedIn(`${path}/${name}`));
      return below.length > 0 || stats.ctimeMs > unpackedAt ? [path, ...below] : [];
    };
    const paths = changedIn("").filter(Boolean);
    if (paths.length > 0) {
      await copyEntries(host, folder, rootA.makeDirectory(upper.slice(rootA.root.length)), paths);
    }
  }
}

/** Shows the administrator's files in `root` as a boot will, but read-only, until the cleanup scope ends. */
export async function mountLocalFolders(host: Host, system: RootFiles, root: RootFiles): Promise<void> {
  for (const { folder, upper } of overlaidFolders(system, root)) {
    if (lstatSync(upper, { throwIfNoEntry: false })?.isDirectory() && readdirSync(upper).length > 0) {
      await mountScoped(host, overlayArguments([upper, folder]), folder);
    }
  }
}

/** Changes with what the administrator has in /usr/local. Empty if that is nothing, and undefined if it is unknown. */
export function stampOfUsrLocal(system: RootFiles): string | undefined {
  return system.list(UPPER_USR_LOCAL).length === 0 ? "" : stampOfTree(system.locate(UPPER_USR_LOCAL));
}

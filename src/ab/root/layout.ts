import { chmodSync, lstatSync, readdirSync, renameSync } from "node:fs";
import type { Bootloader } from "../../bootloaders/bootloader.ts";
import { ignoring } from "../../core/errors.ts";
import { DATABASE_FOLDERS, MANAGERS } from "../../distro/packages/registry.ts";
import { INSTALL_STORAGE } from "../../sources/oci/staging.ts";
import type { Host } from "../../system/exec/host.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { copyTree, copyTreeAtomically, entryExists, removeTree } from "../../system/files/trees.ts";
import { PRISTINE_ETC, STATE } from "../state/paths.ts";

// What a read-only root with a shared /var needs in its tree. A `root` here has nothing mounted on its /var.

const IN_VAR = ["home", "mnt", "root", "srv"];
const FOLDERS = ["boot", "dev", "etc", "opt", "part-future", "proc", "run", "sys", "tmp", "usr/local", "var"];
/** Of a root's own /var, what the shared one does not get. */
const NOT_SHARED = [
  ...DATABASE_FOLDERS,
  ...MANAGERS.flatMap(({ cacheFolders }) => cacheFolders),
  STATE,
  INSTALL_STORAGE,
];

/** Keeps the image's /etc, as the base of later merges. */
export async function recordPristineEtc(host: Host, root: RootFiles, loader: Bootloader): Promise<void> {
  loader.protectMenu(root);
  await removeTree(host, root.locateEntry(PRISTINE_ETC));
  await copyTree(host, root.makeDirectory("/etc"), root.locateEntry(PRISTINE_ETC));
}

/** Moves the folders that people write to into /var, except those that are `mountpoints`, and makes those. */
export async function shapeRoot(host: Host, root: RootFiles, mountpoints: readonly string[]): Promise<void> {
  for (const name of FOLDERS) {
    if (!entryExists(root.locateEntry(`/${name}`))) {
      root.makeDirectory(`/${name}`);
    }
  }
  for (const name of IN_VAR.filter(
    (folder) => !mountpoints.some((path) => `${path}/`.startsWith(`/${folder}/`)),
  )) {
    const [folder, home] = [root.locateEntry(`/${name}`), root.locateEntry(`/var/${name}`)];
    if (isFolder(folder) && entryExists(home)) {
      await copyTree(host, folder, root.makeDirectory(`/var/${name}`));
    } else if (isFolder(folder)) {
      renameSync(folder, home);
    } else if (!entryExists(home)) {
      chmodSync(root.makeDirectory(`/var/${name}`), name === "root" ? 0o700 : 0o755);
    }
    await removeTree(host, folder);
    root.symlink(`/${name}`, `var/${name}`);
  }
  const media = root.locateEntry("/media");
  if (!mountpoints.some((path) => `${path}/`.startsWith("/media/"))) {
    await removeTree(host, media);
    root.symlink("/media", "run/media");
  }
  for (const path of mountpoints) {
    ignoring(["EEXIST", "ENOTDIR"], () => root.makeDirectory(path));
  }
}

/** Gives the shared /var what a root's own has and it lacks, unless the `previous` root had it too, and so it was deleted. */
export async function seedVar(
  host: Host,
  root: RootFiles,
  shared: string,
  previous?: RootFiles,
): Promise<void> {
  const own = root.locate("/var");
  const visit = async (path: string): Promise<void> => {
    if (NOT_SHARED.includes(`/var${path}`)) {
      return;
    }
    if (!entryExists(shared + path)) {
      if (!previous || !entryExists(previous.locateEntry(`/var${path}`))) {
        await copyTreeAtomically(host, own + path, shared + path);
      }
    } else if (isFolder(own + path) && isFolder(shared + path)) {
      for (const name of readdirSync(own + path)) {
        await visit(`${path}/${name}`);
      }
    }
  };
  await visit("");
}

function isFolder(path: string): boolean {
  return lstatSync(path, { throwIfNoEntry: false })?.isDirectory() ?? false;
}

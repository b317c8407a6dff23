// Arranges an image's tree for use as a read-only root with a shared /var. Each `root` in this file has nothing
// mounted on its /var.

import { chmodSync, lstatSync, readdirSync, renameSync } from "node:fs";
import type { Bootloader } from "../../bootloaders/bootloader.ts";
import { ignoring } from "../../core/errors.ts";
import { isWithin } from "../../core/paths.ts";
import { databaseOf } from "../../distro/packages/in-root.ts";
import { MANAGERS } from "../../distro/packages/registry.ts";
import { INSTALL_STORAGE } from "../../sources/oci/staging.ts";
import type { Host } from "../../system/exec/host.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { copyTree, copyTreeAtomically, entryExists, removeTree } from "../../system/files/trees.ts";
import { PRISTINE_ETC, STATE } from "../state/paths.ts";

export const MOVED_TO_VAR = ["home", "mnt", "root", "srv"];
const REQUIRED_FOLDERS = [
  "boot",
  "dev",
  "etc",
  "opt",
  "part-future",
  "proc",
  "run",
  "sys",
  "tmp",
  "usr/local",
  "var",
];
/** The parts of a root's own /var, besides its package database, that are not copied to the shared one. */
export const NOT_SHARED = [...MANAGERS.flatMap(({ cacheFolders }) => cacheFolders), STATE, INSTALL_STORAGE];

/** Keeps the image's /etc, as the base of later merges. */
export async function recordPristineEtc(host: Host, root: RootFiles, loader: Bootloader): Promise<void> {
  loader.protectMenu(root);
  await removeTree(host, root.locateEntry(PRISTINE_ETC));
  await copyTree(host, root.makeDirectory("/etc"), root.locateEntry(PRISTINE_ETC));
}

/** Makes the mountpoints, and moves the folders that people write to into /var, unless something is mounted in them. */
export async function shapeRoot(host: Host, root: RootFiles, mountpoints: readonly string[]): Promise<void> {
  for (const name of REQUIRED_FOLDERS) {
    if (!entryExists(root.locateEntry(`/${name}`))) {
      root.makeDirectory(`/${name}`);
    }
  }

  const holdsMountpoint = (folder: string): boolean =>
    mountpoints.some((path) => `${path}/`.startsWith(`${folder}/`));
  for (const name of MOVED_TO_VAR) {
    if (!holdsMountpoint(`/${name}`)) {
      await moveIntoVar(host, root, name);
    }
  }
  const media = root.locateEntry("/media");
  if (!holdsMountpoint("/media")) {
    if (holdsFiles(media)) {
      await copyTree(host, media, root.makeDirectory("/var/media"));
      host.warn("/media becomes a link to /run/media, so the files in it are now in /var/media");
    }
    await removeTree(host, media);
    root.symlink("/media", "run/media");
  }

  makeMountpoints(root, mountpoints);
}

/** A boot cannot make them, since the root is read-only by then. */
export function makeMountpoints(root: RootFiles, mountpoints: readonly string[]): void {
  for (const path of mountpoints) {
    ignoring(["EEXIST", "ENOTDIR"], () => root.makeDirectory(path));
  }
}

/** Moves /NAME to /var/NAME, and leaves a symlink in its place. */
async function moveIntoVar(host: Host, root: RootFiles, name: string): Promise<void> {
  const original = root.locateEntry(`/${name}`);
  const inVar = root.locateEntry(`/var/${name}`);
  if (isFolder(original) && entryExists(inVar)) {
    await copyTree(host, original, root.makeDirectory(`/var/${name}`));
  } else if (isFolder(original)) {
    renameSync(original, inVar);
  } else if (!entryExists(inVar)) {
    chmodSync(root.makeDirectory(`/var/${name}`), name === "root" ? 0o700 : 0o755);
  }

  await removeTree(host, original);
  root.symlink(`/${name}`, `var/${name}`);
}

/** An install unpacks the package database into the shared /var of `system`, though it belongs to each root. */
export async function copyPackageDatabase(host: Host, system: RootFiles, root: RootFiles): Promise<void> {
  const folder = databaseOf(system).varFolder;
  if (folder && system.exists(folder)) {
    const from = leadsOutOfVar(system, folder) ? system.locateEntry(folder) : system.locate(folder);
    await copyTree(host, from, root.locateEntry(folder));
  }
}

/** Whether a folder of /var is a symlink to a part of the root itself, as /var/lib/rpm often is. */
function leadsOutOfVar(root: RootFiles, folder: string): boolean {
  return !isWithin(root.locate(folder), root.locate("/var"));
}

/**
 * Copies to the shared /var what it lacks of a root's own /var. What the `previous` root had too was copied before
 * and has been deleted since, so it is not brought back.
 */
export async function seedVar(
  host: Host,
  root: RootFiles,
  sharedVar: string,
  previous?: RootFiles,
): Promise<void> {
  const ownVar = root.locate("/var");
  const database = databaseOf(root).varFolder;
  const notShared = database && !leadsOutOfVar(root, database) ? [database, ...NOT_SHARED] : NOT_SHARED;
  const visit = async (path: string): Promise<void> => {
    if (notShared.includes(`/var${path}`)) {
      return;
    }
    if (!entryExists(sharedVar + path)) {
      const wasDeleted = previous && entryExists(previous.locateEntry(`/var${path}`));
      if (!wasDeleted) {
        await copyTreeAtomically(host, ownVar + path, sharedVar + path);
      }
    } else if (isFolder(ownVar + path) && isFolder(sharedVar + path)) {
      for (const name of readdirSync(ownVar + path)) {
        await visit(`${path}/${name}`);
      }
    }
  };
  await visit("");
}

function isFolder(path: string): boolean {
  return lstatSync(path, { throwIfNoEntry: false })?.isDirectory() ?? false;
}

function holdsFiles(folder: string): boolean {
  return (
    isFolder(folder) &&
    readdirSync(folder, { recursive: true, withFileTypes: true }).some((entry) => entry.isFile())
  );
}

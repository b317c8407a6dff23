import { renameSync } from "node:fs";
import { InstallerError, locateError } from "../../core/errors.ts";
import { listOf } from "../../core/suggest.ts";
import type { PackageManager } from "../../distro/packages/database.ts";
import { databaseOf } from "../../distro/packages/registry.ts";

import { Chroot } from "../../system/exec/chroot.ts";
import type { Host } from "../../system/exec/host.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { copyTree, entryExists, removeTree } from "../../system/files/trees.ts";
import { mountScoped } from "../../system/mount/temporary-mounts.ts";
import { mergeEtc } from "../etc/merge.ts";
import type { Config } from "../state/config.ts";
import { ADMIN_CONFIG } from "../state/paths.ts";
import { bareName, checkPackageName, type PackageLists } from "./lists.ts";

/** What the package manager needs of the local /etc: repositories, their keys, and how to reach them. */
const LENT = ["apt", "dnf", "yum.repos.d", "pacman.d"];

export interface Layering {
  readonly root: RootFiles;
  readonly system: RootFiles;
  readonly config: Config;
  /** The present root's /etc, as its image had it and as it is. */
  readonly etc: { readonly base: string; readonly local: string };
}

export function checkLayering(config: Config, { add, remove }: PackageLists): void {
  for (const name of [...add, ...remove]) {
    checkPackageName(name, "recipe");
  }
  const lacking =
    (add.length > 0 && !config.iPkgMngAdd && "iPkgMngAdd") ||
    (remove.length > 0 && !config.iPkgMngRm && "iPkgMngRm");
  if (lacking) {
    throw new InstallerError("recipe", `${ADMIN_CONFIG} has no command in "${lacking}"`);
  }
}

/** Runs the configured commands in the future root. What they change in /etc counts as the image's. */
export function layerPackages(host: Host, layering: Layering, changes: PackageLists): Promise<void> {
  const { root, config } = layering;
  const database = databaseOf(root);
  return host.withCleanupScope(async () => {
    await lendLocalSettings(host, layering);
    await lendRepositories(host, layering);
    blockServices(host, root, database.manager);
    const chroot = new Chroot(host, root.root, database.manager.environment);
    host.cleanup.defer("leave the chroot", () => chroot.leave());
    if (config.iPkgMngPre) {
      await chroot.shell(config.iPkgMngPre);
    }
    // One that is not there cannot be removed, and must not block every upgrade from now on.
    const known = database.recordsIn(root)?.map(({ name }) => name);
    const removed = changes.remove.filter((name) => known?.includes(bareName(name)) ?? true);
    for (const name of changes.remove.filter((other) => !removed.includes(other))) {
      host.warn(`the image has no package ${name} to remove`);
    }
    await runFor(host, chroot, config.iPkgMngRm, removed.map(bareName), "remove");
    await runFor(host, chroot, config.iPkgMngAdd, changes.add, "add");
    if (config.iPkgMngPost) {
      await chroot.shell(config.iPkgMngPost);
    }
  });
}

async function runFor(
  host: Host,
  chroot: Chroot,
  command: string,
  names: readonly string[],
  verb: "add" | "remove",
): Promise<void> {
  const run = (some: readonly string[]): Promise<void> => chroot.shell(`${command} "$@"`, some);
  if (names.length === 0) {
    return;
  }
  try {
    await run(names);
  } catch (error) {
    host.signal.throwIfAborted();
    const culprits = await findCulprits(chroot.files, names, run);
    const { message } = locateError(
      `could not ${verb} the package${culprits.length > 1 ? "s" : ""} ${listOf(culprits, "and")}`,
      error,
    );
    const hint = `installer pkg ${verb === "add" ? "remove" : "add"} NAME takes one off the list`;
    throw new InstallerError("step", message, { hint, cause: error });
  }
}

/** Those that the package manager left halfway, else those that fail alone, else all together. */
async function findCulprits(
  root: RootFiles,
  names: readonly string[],
  run: (names: readonly string[]) => Promise<void>,
): Promise<readonly string[]> {
  if (names.length === 1) {
    return names;
  }
  const records = databaseOf(root).recordsIn(root) ?? [];
  const halfway = records.filter(({ state }) => state === "partial").map(({ name }) => name);
  if (halfway.length > 0) {
    return halfway;
  }
  for (const name of names) {
    const [outcome] = await Promise.allSettled([run([name])]);
    if (outcome.status === "rejected") {
      return [name];
    }
  }
  return names;
}

/** Merges the local changes to a few folders in, and afterwards takes them out again, leaving the packages' own. */
async function lendLocalSettings(host: Host, { root, etc }: Layering): Promise<void> {
  for (const name of LENT.filter(
    (folder) => entryExists(`${etc.local}/${folder}`) && root.exists(`/etc/${folder}`),
  )) {
    const [target, own, lent] = [
      root.locate(`/etc/${name}`),
      root.locateEntry(`/.${name}-own`),
      root.locateEntry(`/.${name}-lent`),
    ];
    for (const folder of [own, lent]) {
      await removeTree(host, folder);
    }
    await copyTree(host, target, own);
    await mergeEtc(host, { base: `${etc.base}/${name}`, local: `${etc.local}/${name}`, target });
    await copyTree(host, target, lent);
    host.cleanup.defer(`take the local /etc/${name} back`, async () => {
      await mergeEtc(host, { base: lent, local: target, target: own });
      for (const folder of [target, lent]) {
        await removeTree(host, folder);
      }
      renameSync(own, target);
    });
  }
}

/** Shows the future root the `file:` repositories that are in the system's /var. */
async function lendRepositories(host: Host, { root, system }: Layering): Promise<void> {
  for (const path of databaseOf(root).manager.localRepositories(root)) {
    if (system.list(path).length > 0 && root.list(path).length === 0) {
      await mountScoped(host, ["-o", "bind,ro", system.locate(path)], root.locate(path));
    }
  }
}

/** Keeps packages from starting their services in the chroot, until the cleanup scope ends. */
function blockServices(host: Host, root: RootFiles, { serviceBlocker }: PackageManager): void {
  if (!serviceBlocker || entryExists(root.locateEntry(serviceBlocker.path))) {
    return;
  }
  const { path, script } = serviceBlocker;
  host.cleanup.defer(`remove ${path}`, () => root.remove(path));
  root.write(path, script, 0o755);
}

// Two roots that share /var also share a package database there, though each has its own copy of the packages' files.

import { InstallerError } from "../../core/errors.ts";
import { isWithin } from "../../core/paths.ts";
import { databaseOf, managerOf } from "../../distro/packages/in-root.ts";
import { DATABASE_FOLDERS } from "../../distro/packages/registry.ts";
import { copyTree, removeTree } from "../../system/files/trees.ts";
import type { PostContext } from "../operation.ts";
import type { PostPlanContext } from "../planning.ts";

type PlanContext = Omit<PostPlanContext, "earlier">;
type ApplyContext = Omit<PostContext, "earlier">;

/** Refuses to remove packages from only one of two roots that share their database. */
export function checkSharedDatabase(context: PlanContext): void {
  const { chroot, root, mounts, image, before, later } = context;
  const hasTwoRoots = mounts.filter(({ target }) => target === "/").length > 1;
  if (!chroot || root === "both" || !hasTwoRoots) {
    return;
  }
  const mayHoldDatabase = (folder: string): boolean =>
    !image || (image.list(folder).length > 0 && image.nonFolderOn(folder) === undefined);
  const mountpoints = DATABASE_FOLDERS.filter(mayHoldDatabase).map(
    (folder) => context.mountHolding(folder)?.target,
  );
  const shared = mountpoints.find((target) => target !== undefined && target !== "/");
  if (!shared) {
    return;
  }

  const message =
    `both roots share the package database in ${shared}, ` +
    `so root ${root === "a" ? "B" : "A"} would keep the files of packages that it lists as removed`;
  const hint = 'give the step "root": "both"';
  // An A/B system's first upgrade replaces the other root, and a recipe's own commands may do anything to it.
  const mayBeMended =
    [...before, ...later].some(({ makesAbSystem }) => makesAbSystem) ||
    later.some(({ runsAnything }) => runsAnything);
  if (!mayBeMended) {
    throw new InstallerError("recipe", message, { hint });
  }
  context.warn(`${message}; ${hint}`);
}

/**
 * Runs `change` on the step's target. If the other root is still to come, the shared database and the manager's state
 * are then put back, so that the manager finds the same work to do there.
 */
export async function keepingSharedDatabase(
  context: ApplyContext,
  change: () => Promise<void>,
): Promise<void> {
  const { host, target, installed, system, stepRoots } = context;
  const isFirstOfTwo = stepRoots.length > 1 && target.files.root === system.roots[0]?.path;
  if (!isFirstOfTwo) {
    return change();
  }

  const isShared = (folder: string): boolean =>
    installed.exists(folder) &&
    system.shared.some((mount) => isWithin(installed.locate(folder), installed.locate(mount.target)));
  const folders = [databaseOf(installed).varFolder ?? [], managerOf(installed).stateFolders]
    .flat()
    .filter(isShared);
  const copyOf = (folder: string): string => `${installed.locate(folder)}.installer-kept`;

  await host.withCleanupScope(async () => {
    for (const folder of folders) {
      const copy = copyOf(folder);
      await removeTree(host, copy);
      host.cleanup.defer(`remove the copy of ${folder}`, () => removeTree(host, copy));
      await copyTree(host, installed.locate(folder), copy);
    }
    await change();
    for (const folder of folders) {
      // The folder itself stays, since it may be a mountpoint.
      for (const name of installed.list(folder)) {
        await removeTree(host, installed.locateEntry(`${folder}/${name}`));
      }
      await copyTree(host, copyOf(folder), installed.locate(folder));
    }
  });
}

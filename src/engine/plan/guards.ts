import { isWithin } from "../../core/paths.ts";
import type { Block } from "../../layout/model.ts";
import type { BlockDevice } from "../../system/block.ts";
import { systemMountOn } from "../../system/holders.ts";
import { mountsOf } from "../../system/mounts.ts";
import { findUser } from "../../system/processes.ts";
import { ROOT_PATHS } from "../mounting.ts";

/** Why a device cannot be overwritten, if there is a reason. */
export function guardOf(device: BlockDevice): Block["guard"] {
  const systemMount = systemMountOn(device);
  if (systemMount) return { reason: `holds ${systemMount} of the running system`, forbidsMounting: true };
  // What an earlier run left under /mnt/a is ended, not waited for.
  const folders = mountsOf(device)
    .map(({ target }) => target)
    .filter((target) => !Object.values(ROOT_PATHS).some((root) => isWithin(target, root)));
  const user = findUser(folders);
  return (
    user && {
      reason: `is busy: ${user.name} (process ${user.pid}) uses ${user.folder}`,
      forbidsMounting: false,
    }
  );
}

// Sets up resuming from hibernation: the kernel's arguments, and an initramfs that can reach the swap.

import { realpathSync } from "node:fs";
import { InstallerError } from "../../core/errors.ts";
import { writeMdadmConfig } from "../../distro/arrays.ts";
import { addInitramfsScripts, createInitramfs, GENERATORS } from "../../distro/initramfs/registry.ts";
import { fstabSource } from "../../filesystems/fstab.ts";
import { swapOffsetOf } from "../../filesystems/swap-offset.ts";
import { mountpointOf } from "../../sources/space.ts";
import { logicalVolumeOf } from "../../system/block/lvm.ts";
import { isMdArray } from "../../system/block/raid.ts";
import type { Volume } from "../../system/block/volume.ts";
import type { PostContext } from "../operation.ts";

import { generatorProblem } from "./resume-plan.ts";

type Context = PostContext<unknown>;

/** The volume that both roots have mounted at a path, if any. */
function sharedVolumeHolding({ system, installed }: Context, path: string): Volume | undefined {
  const targets = system.shared.map(({ target }) => installed.locate(target));
  return system.shared[targets.indexOf(mountpointOf(installed.locate(path), targets))]?.volume;
}

/** Whether the step has dealt with a path already, because this is root B and root A has the same filesystem there. */
export function wasDoneInRootA(context: Context, path: string): boolean {
  const isRootB = rootOf(context).name === "b";
  return isRootB && sharedVolumeHolding(context, path) !== undefined;
}

function rootOf({ system, installed }: Context): Context["system"]["roots"][number] {
  const root = system.roots.find(({ path }) => realpathSync(path) === installed.root);
  if (!root) {
    throw new InstallerError("step", `${installed.root} is no root of the new system`);
  }
  return root;
}

export async function resumeFromFile(context: Context, path: string): Promise<void> {
  const volume = sharedVolumeHolding(context, path) ?? rootOf(context).volume;
  const offset = await swapOffsetOf(context.host, volume.type, context.installed.locate(path));
  await resumeFromVolume(context, volume, offset);
}

/** `offset` is where a swap file begins, if the volume is not the swap itself. */
export async function resumeFromVolume(context: Context, volume: Volume, offset?: number): Promise<void> {
  const { host, target, installed, system } = context;
  const problem = generatorProblem(installed);
  if (problem) {
    throw problem;
  }

  // An initramfs activates a logical volume only if it is named by its path.
  const source = logicalVolumeOf(volume.device) ? volume.device.path : fstabSource(volume);
  system.loader.setResumeArguments(installed, [
    `resume=${source}`,
    ...(offset === undefined ? [] : [`resume_offset=${offset}`]),
  ]);

  const volumes = {
    root: rootOf(context).volume,
    others: [...system.shared.map((mount) => mount.volume), volume],
  };
  if (volume.device.foundation.some(isMdArray)) {
    const devices = [volumes.root, ...volumes.others].map(({ device }) => device);
    await writeMdadmConfig(host, installed, devices);
  }
  addInitramfsScripts(installed, volumes);
  // Every generator that the root has, since on Debian `update-initramfs` may run dracut.
  for (const generator of GENERATORS.filter(({ command }) => installed.hasCommand(command))) {
    await generator.writeResume?.(host, installed, { volume, source });
  }

  // The initramfs was made before the steps. In a shared /boot it is root A's, and must stay so.
  if (!wasDoneInRootA(context, "/boot") && !(await system.initramfs.update(rootOf(context).name))) {
    await createInitramfs(target);
  }
}

import { asInstallerError } from "../../core/errors.ts";
import { isWithin } from "../../core/paths.ts";
import { isPlainVolume, readyInitramfs, readyInitramfsOf } from "../../distro/adaptations/boot-files.ts";
import { isTurnedOn } from "../../distro/adaptations/registry.ts";
import { createInitramfs } from "../../distro/initramfs/registry.ts";
import { hasKernel } from "../../distro/kernels.ts";
import type { Installation, Recipe } from "../../recipe/recipe.ts";
import { luksUuidsUnder } from "../../system/block/luks.ts";
import type { Host } from "../../system/exec/host.ts";
import type { Target } from "../../system/exec/target.ts";
import { runStep } from "../steps.ts";
import type { MountedRoot, MountedSystem } from "./mounting.ts";
import type { Targets } from "./targets.ts";
import { isRootBOptional } from "./unpacking.ts";

/** Makes an initramfs for each /boot: one if the roots share it, otherwise one in each root. */
export async function makeInitramfs(
  host: Host,
  recipe: Recipe,
  system: MountedSystem,
  filled: readonly MountedRoot[],
  targets: Targets,
): Promise<void> {
  const isEncrypted = [...filled, ...system.shared].some(
    ({ volume }) => luksUuidsUnder(volume.device).length > 0,
  );
  if (isEncrypted) {
    const steps = recipe.postInstallation;
    for (const step of steps.filter(({ chroot, operation }) => chroot && operation.beforeInitramfs)) {
      await targets.forStep(step, steps, (context) => step.operation.beforeInitramfs?.(step.params, context));
    }
  }

  const roots = sharesBoot(system.shared) ? [system.a] : filled;
  for (const [index, { name, volume }] of roots.entries()) {
    const mayKeepReady = isTurnedOn(readyInitramfs, recipe.installation?.adapt) && isPlainVolume(volume);
    const title = `root ${name.toUpperCase()}`;
    const step = { phase: "initramfs", name: title, index: index + 1, count: roots.length } as const;
    try {
      await runStep(host, step, `the initramfs of ${title}`, async () =>
        generateWithHooks(host, await targets.enter(name), recipe.installation, mayKeepReady),
      );
    } catch (error) {
      // Albius runs initramfsPre and initramfsPost only in root A, so its recipes' commands may fail in root B.
      if (name === "a" || !isRootBOptional(recipe) || host.signal.aborted) {
        throw error;
      }
      host.warn(`root B may not boot: ${asInstallerError(error).message}`);
    }
  }
}

async function generateWithHooks(
  host: Host,
  root: Target,
  installation: Installation | undefined,
  mayKeepReady: boolean,
): Promise<void> {
  for (const command of installation?.initramfsPre ?? []) {
    await root.shell(command);
  }
  if (mayKeepReady && readyInitramfsOf(root.files)) {
    host.notice("The image has no tool to make an initramfs, so the one that it has is kept.");
  } else if (hasKernel(root.files)) {
    await createInitramfs(root);
  } else {
    host.notice("The image has no kernel in /boot, so update-initramfs is skipped.");
  }
  for (const command of installation?.initramfsPost ?? []) {
    await root.shell(command);
  }
}

export function sharesBoot(mountpoints: readonly { target: string }[]): boolean {
  return mountpoints.some(({ target }) => target !== "/" && isWithin("/boot", target));
}

// What the plan checks before a swap step with `resume`: that the next boot would find a hibernated system.

import { InstallerError } from "../../core/errors.ts";
import {
  type Block,
  blockAndAllBelow,
  innermost,
  isLogicalVolume,
  isRaidArray,
  LUKS,
  UNREAD,
} from "../../disk-model/model.ts";
import { generatorOf } from "../../distro/initramfs/registry.ts";
import { hasKernel } from "../../distro/kernels.ts";
import { swapOffsetTools } from "../../filesystems/swap-offset.ts";
import type { SystemFiles } from "../../sources/index/system-files.ts";
import { actsOn, becomesAb, hasTwoRoots, rootsOf } from "../other-steps.ts";
import type { OtherPostStep, PostPlanContext } from "../planning.ts";

type Context = PostPlanContext<unknown>;

/** About how long a swap step takes: with `resume`, it makes the initramfs again. */
export function swapSeconds({ resume }: { resume?: boolean }): number {
  return resume ? 30 : 0.15;
}

export const resumeParameter = {
  type: "boolean",
  description: "[Resume](#hibernation) from it after hibernation.",
} as const;

function cannotResume(
  reason: string,
  hint: string,
  category: "recipe" | "content" = "recipe",
): InstallerError {
  return new InstallerError(category, `the system could not resume from hibernation: ${reason}`, { hint });
}

export function planResumeFromFile(context: Context, path: string): void {
  checkSteps(context);
  const mount = context.mountHolding(context.system?.realPath(path) ?? path);
  if (!mount) {
    return;
  }
  if (mount.target === "/" && hasTwoRoots(context.mounts)) {
    throw cannotResume(`each root has a ${path} of its own`, "put it on a filesystem that both roots mount");
  }
  const type = innermost(mount.block)?.content?.type;
  for (const tool of type && type !== UNREAD ? swapOffsetTools(type) : []) {
    context.needsTool(tool);
  }
  checkReachable(context, mount.block);
}

export function planResumeFromDevice(context: Context, block: Block): void {
  checkSteps(context);
  if (!innermost(block)) {
    throw cannotResume(`${block.id} is locked, so its swap is not known`, "open it with a luks-open step");
  }
  checkReachable(context, block);
}

function checkSteps(context: Context): void {
  const { chroot, root, mounts, before, later } = context;
  if (!chroot) {
    throw new InstallerError("recipe", '"resume" acts only on the new system', {
      hint: 'add "chroot": true',
    });
  }
  if (becomesAb(context)) {
    throw cannotResume(
      "after an A/B upgrade, the next boot starts another root and kernel",
      'leave "resume" out',
    );
  }
  if (hasTwoRoots(mounts) && root !== "both") {
    const reason = "starting the other root would mount filesystems that the hibernated one still uses";
    throw cannotResume(reason, 'add "root": "both"');
  }
  if (before.some((step) => step.effects.setsResume)) {
    throw cannotResume("an earlier step has chosen another swap for that", 'give "resume" in one step only');
  }

  for (const slot of rootsOf(context)) {
    const writesMenu = (step: OtherPostStep): boolean =>
      step.bootMenu !== undefined && actsOn(step, context, slot);
    const earlierMenu = before.find(writesMenu);
    if (earlierMenu && !later.some(writesMenu)) {
      const reason = `${earlierMenu.bootMenu} is written before this step, and would lack resume=`;
      throw cannotResume(reason, `put this step before ${earlierMenu.name}`);
    }
  }
  const isMenuWrittenLast = [...before, ...later].some(
    ({ effects }) => effects.installsLoader?.writesMenuLast,
  );
  if (!isMenuWrittenLast && !later.some(({ bootMenu }) => bootMenu)) {
    context.warn("no later step writes a boot menu, so resuming works only once one is made with resume=");
  }
}

/** Checks that the initramfs can open every layer down from the block, before any filesystem is mounted. */
function checkReachable(context: Context, block: Block): void {
  const layers = blockAndAllBelow(block);
  const keyedDevices = [...context.before, ...context.later].flatMap(
    (step) => step.effects.addsKeyFilesFor ?? [],
  );
  const keyed = keyedDevices.map((device) => context.block(device)).find((other) => layers.includes(other));
  if (keyed) {
    const reason = `the key file of ${keyed.id} lies in the root, which is mounted only after resuming`;
    throw cannotResume(
      reason,
      "let it ask for its passphrase, or put the swap inside the root's LUKS volume",
    );
  }
  const problem = context.system && imageProblem(context.system, layers);
  if (problem) {
    context.refuseOrWarn(problem);
  }
}

/** The problem with a system whose initramfs cannot be made to resume at all. */
export function generatorProblem(
  system: Pick<SystemFiles, "hasCommand" | "list">,
): InstallerError | undefined {
  const generator = generatorOf(system);
  const hint = 'use an image with a kernel, and initramfs-tools or dracut; or leave "resume" out';
  if (!hasKernel(system) || !system.hasCommand(generator.command)) {
    return cannotResume("it has no kernel, or no tool to make its initramfs", hint, "content");
  }
  return generator.writeResume
    ? undefined
    : cannotResume(`${generator.command} cannot be set up for it`, hint, "content");
}

function imageProblem(image: SystemFiles, layers: readonly Block[]): InstallerError | undefined {
  const needs = [
    {
      isMissing:
        layers.some(({ content }) => content?.type === LUKS) && !generatorOf(image).canUnlockRoot(image),
      layer: "LUKS",
      packageName: "cryptsetup, or on Debian cryptsetup-initramfs,",
    },
    {
      isMissing: layers.some(isLogicalVolume) && !image.hasCommand("lvm"),
      layer: "LVM",
      packageName: "lvm2",
    },
    {
      isMissing: layers.some(isRaidArray) && !image.hasCommand("mdadm"),
      layer: "RAID",
      packageName: "mdadm",
    },
  ];
  const missing = needs.find(({ isMissing }) => isMissing);
  const hint = `add the package ${missing?.packageName} to the image`;
  return (
    generatorProblem(image) ??
    (missing && cannotResume(`its initramfs cannot open swap on ${missing.layer}`, hint, "content"))
  );
}

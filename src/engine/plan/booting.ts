// Whether a recipe promises a system that boots, and whether its image can keep that promise.

import { hasSystemd, initOf, missingInit } from "../../distro/init.ts";
import { hasKernel, missingKernel } from "../../distro/kernels.ts";
import type { Recipe } from "../../recipe/recipe.ts";
import type { PostPlanInput } from "./post-context.ts";

export function mustBoot({ installation, postInstallation }: Recipe): boolean {
  const promises = postInstallation.some(
    ({ operation }) => operation.installsBootloader || operation.expectsToBoot,
  );
  return installation !== undefined && promises;
}

export function makesAbSystem({ postInstallation }: Recipe): boolean {
  return postInstallation.some(({ operation }) => operation.makesAbSystem);
}

export function hasInitramfsHooks({ installation }: Recipe): boolean {
  const { initramfsPre = [], initramfsPost = [] } = installation ?? {};
  return initramfsPre.length + initramfsPost.length > 0;
}

/** Whether the recipe runs commands of its own, whose results cannot be foreseen. */
export function runsOwnCommands(recipe: Recipe): boolean {
  return hasInitramfsHooks(recipe) || recipe.postInstallation.some(({ operation }) => operation.runsAnything);
}

/** Refuses an image without a kernel or an init. Where commands or a kept root may supply them, the finished system is checked instead. */
export function checkCanBoot({ recipe, image, problems }: PostPlanInput, isRootKept: boolean): void {
  // A step that makes the system A/B has its own, stricter checks.
  if (!image || !mustBoot(recipe) || makesAbSystem(recipe) || isRootKept || runsOwnCommands(recipe)) {
    return;
  }
  const where = recipe.installation?.where ?? "";
  if (!hasKernel(image)) {
    problems.refuse(where, missingKernel());
  }
  // With systemd, `init=` among the kernel's arguments may do.
  if (!initOf(image) && !hasSystemd(image)) {
    problems.refuse(where, missingInit(image));
  }
}

import { kernelInBoot } from "../../distro/adaptations/boot-files.ts";
import { isTurnedOn } from "../../distro/adaptations/registry.ts";
import { kernelsBesideModules, newestKernel } from "../../distro/kernels.ts";
import { readAdaptSetting } from "../setup/adapt-setting.ts";
import type { AbSystem } from "../system/system.ts";

/** Throws if the image will have no kernel in /boot once it is adapted. */
export function checkHasKernel(system: AbSystem, image: { list(directory: string): string[] }): void {
  const getsCopy = isTurnedOn(kernelInBoot, readAdaptSetting(system.files));
  if (!getsCopy || kernelsBesideModules(image).length === 0) {
    newestKernel(image.list("/boot"));
  }
}

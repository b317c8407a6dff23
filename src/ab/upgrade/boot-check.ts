import { bootloaderOf } from "../../bootloaders/registry.ts";
import { kernelInBoot } from "../../distro/adaptations/boot-files.ts";
import { isTurnedOn } from "../../distro/adaptations/registry.ts";
import { INIT_PATH, isProgram, missingInit } from "../../distro/init.ts";
import { kernelsBesideModules, newestKernel } from "../../distro/kernels.ts";
import { unmetNeeds } from "../../distro/needs.ts";
import { tpm2Needs } from "../../distro/tpm2/requirements.ts";
import { readTpm2Settings } from "../../distro/tpm2/settings.ts";
import type { EntryView } from "../../sources/index/system-files.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { readAdaptSetting } from "../setup/adapt-setting.ts";
import type { Session } from "../system/session.ts";
import type { AbSystem } from "../system/system.ts";

/** Throws if the image has no init, or will have no kernel in /boot once it is adapted. */
export function checkCanBoot(system: AbSystem, image: EntryView): void {
  const getsCopy = isTurnedOn(kernelInBoot, readAdaptSetting(system.files));
  if (!getsCopy || kernelsBesideModules(image).length === 0) {
    newestKernel(image.list("/boot"));
  }
  if (!isProgram(image, INIT_PATH)) {
    throw missingInit(image);
  }
}

/** Throws if the image lacks the tools for this system's kind of boot. */
export function checkCanUnlockAndSign(
  { system, keyFolder }: Session,
  boot: RootFiles,
  image: EntryView,
): void {
  bootloaderOf(boot).checkCanWriteEntry?.(system.files, keyFolder, image);
  const needs = readTpm2Settings(system.files) ? tpm2Needs(system.volumeKey !== undefined) : [];
  const problem = unmetNeeds(image, needs, "unlocking with the TPM");
  if (problem) {
    throw problem;
  }
}

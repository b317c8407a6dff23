// What is wrong with an image, whatever the recipe.

import { readyInitramfsOf } from "../distro/adaptations/boot-files.ts";
import type { Examination } from "../distro/adaptations/examine.ts";
import { hasSystemd, missingInit } from "../distro/init.ts";
import { generatorOf } from "../distro/initramfs/registry.ts";
import { missingKernel } from "../distro/kernels.ts";
import type { SystemFiles } from "../sources/index/system-files.ts";
import type { Finding, ImageFacts } from "./report.ts";

/** `image` is as the adaptations leave it. */
type Check = (image: SystemFiles, facts: ImageFacts) => Finding[];

const kernel: Check = (image, { kernels }) => {
  if (kernels.length === 0) {
    const { message, hint = "" } = missingKernel();
    return [{ name: "no-kernel", severity: "error", message, cure: hint }];
  }
  // A kernel with everything built in needs no modules, and then the image has no folder for any.
  const withModules = image.list("/lib/modules");
  if (
    withModules.length === 0 ||
    kernels.some((version) => withModules.includes(version) || !/^\d/.test(version))
  ) {
    return [];
  }
  return [
    {
      name: "no-modules",
      severity: "warning",
      message: `/lib/modules has nothing for the kernel ${kernels.join(" or ")}`,
      cure: "install the kernel and its modules from the same package",
    },
  ];
};

const init: Check = (image, facts) => {
  if (facts.init) {
    return [];
  }
  const { message, hint = "" } = missingInit(image);
  // `init=` among the kernel's arguments can start systemd.
  return [{ name: "no-init", severity: hasSystemd(image) ? "warning" : "error", message, cure: hint }];
};

const udev: Check = (image) => {
  if (!hasSystemd(image) || image.hasCommand("udevadm")) {
    return [];
  }
  return [
    {
      name: "no-udev",
      severity: "warning",
      message:
        "the image has systemd without udev, so a boot waits in vain for every device in fstab but the root",
      cure: "add the package udev to it",
    },
  ];
};

const initramfs: Check = (image, { kernels, initramfsGenerator }) => {
  if (kernels.length === 0) {
    return [];
  }
  if (!initramfsGenerator) {
    const cure = "add the package initramfs-tools or dracut to it";
    const missing: Finding = readyInitramfsOf(image)
      ? {
          name: "no-generator",
          severity: "warning",
          message: "the image has no initramfs generator, so its root must be a plain partition",
          cure,
        }
      : {
          name: "no-initramfs",
          severity: "error",
          message: "the image has no initramfs, and no tool to make one",
          cure,
        };
    return [missing];
  }

  const findings: Finding[] = [];
  if (!image.hasCommand("lvm")) {
    const message = "the image cannot boot from a root that is on LVM";
    findings.push({
      name: "no-lvm",
      severity: "warning",
      message,
      cure: "for that, add the package lvm2 to it",
    });
  }
  if (!generatorOf(image).canUnlockRoot(image)) {
    findings.push({
      name: "no-cryptsetup",
      severity: "warning",
      message: "the image cannot boot from a root that is encrypted",
      cure: "for that, add the package cryptsetup, or on Debian cryptsetup-initramfs, to it",
    });
  }
  return findings;
};

const loader: Check = (_, { loaders }) => {
  if (loaders.length > 0) {
    return [];
  }
  return [
    {
      name: "no-loader",
      severity: "warning",
      message: "the image has no bootloader, which the presets need",
      cure: "add GRUB to it: on Debian grub2-common, with grub-efi-amd64-bin for UEFI or grub-pc-bin for BIOS",
    },
  ];
};

const CHECKS = [kernel, init, udev, initramfs, loader];
const SEVERITIES: readonly Finding["severity"][] = ["error", "warning", "note"];

/** The gravest come first. */
export function findingsOf({ adapted, adaptations, warnings }: Examination, facts: ImageFacts): Finding[] {
  const findings: Finding[] = [
    ...CHECKS.flatMap((check) => check(adapted, facts)),
    ...warnings.map(
      ({ adaptation, message, cure }): Finding => ({ name: adaptation, severity: "warning", message, cure }),
    ),
    ...adaptations.map(
      ({ name, changes }): Finding => ({
        name,
        severity: "note",
        message: `an install will ${changes.join("; ")}`,
        cure: `none is needed; "adapt": ["${name}"] in the recipe's installation turns it off`,
      }),
    ),
  ];
  return SEVERITIES.flatMap((severity) => findings.filter((finding) => finding.severity === severity));
}

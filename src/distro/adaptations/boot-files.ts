// Kernels and initramfs files that an image has in other places, or in other ways, than Debian.

import type { SystemFiles } from "../../sources/index/system-files.ts";
import { luksUuidsUnder } from "../../system/block/luks.ts";
import { logicalVolumeOf } from "../../system/block/lvm.ts";
import { isMdArray } from "../../system/block/raid.ts";
import type { Volume } from "../../system/block/volume.ts";
import { GENERATORS } from "../initramfs/registry.ts";
import { hasKernel, kernelsBesideModules, newestKernel } from "../kernels.ts";
import type { Adaptation } from "./adaptation.ts";
import type { Edit } from "./edits.ts";
import { isFile, linesOf } from "./reading.ts";

type BootView = Pick<SystemFiles, "list" | "hasCommand">;

function hasGenerator(system: BootView): boolean {
  return GENERATORS.some(({ command }) => system.hasCommand(command));
}

/** Boot loaders and initramfs generators look for kernels in /boot, which bootc's and Arch's images leave empty. */
export const kernelInBoot: Adaptation = {
  name: "kernel-in-boot",
  reads: /\/lib\/modules\/[^/]+\/pkgbase$/,
  async examine(image) {
    const edits: Edit[] = [];
    for (const { version, folder } of hasKernel(image) ? [] : kernelsBesideModules(image)) {
      // Arch names a kernel after its package, and mkinitcpio's presets expect that.
      const [packageName = ""] = await linesOf(image, `${folder}/pkgbase`);
      const suffix = /^[\w.+-]+$/.test(packageName) ? packageName : version;
      const initramfs = image.has("/etc/debian_version") ? `initrd.img-${suffix}` : `initramfs-${suffix}.img`;
      const namesInBoot = {
        vmlinuz: `vmlinuz-${suffix}`,
        config: `config-${suffix}`,
        "System.map": `System.map-${suffix}`,
        ...(!hasGenerator(image) && { "initramfs.img": initramfs, initrd: initramfs }),
      };
      for (const [name, nameInBoot] of Object.entries(namesInBoot)) {
        if (isFile(image, `${folder}/${name}`)) {
          edits.push({ kind: "copy", from: `${folder}/${name}`, path: `/boot/${nameInBoot}` });
        }
      }
    }
    return { edits };
  },
};

/** The initramfs of the newest kernel, if the system has no tool to make another. */
export function readyInitramfsOf(system: BootView): string | undefined {
  const name = hasKernel(system) && !hasGenerator(system) && newestKernel(system.list("/boot")).initramfs;
  return name ? `/boot/${name}` : undefined;
}

/** Whether an initramfs can mount the volume without having been made for it. */
export function isPlainVolume({ device }: Volume): boolean {
  const isAssembled = device.foundation.some((lower) => logicalVolumeOf(lower) || isMdArray(lower));
  return !isAssembled && luksUuidsUnder(device).length === 0;
}

export const readyInitramfs: Adaptation = {
  name: "ready-initramfs",
  examine(image) {
    const path = readyInitramfsOf(image);
    return path ? { keeps: [`${path}, since the image has no tool to make another`] } : {};
  },
};

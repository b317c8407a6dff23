// Whether an initramfs has the means to open and mount the root.

import { posix } from "node:path";
import { luksUuidsUnder } from "../../system/block/luks.ts";
import { logicalVolumeOf } from "../../system/block/lvm.ts";
import { isMdArray } from "../../system/block/raid.ts";
import type { Volume } from "../../system/block/volume.ts";

export interface InitramfsFacts {
  /** The paths in the initramfs. */
  readonly names: readonly string[];
  /** The lines of the kernel's modules.dep, where the image has that. */
  readonly loadableModules: string;
}

/** What the initramfs certainly lacks, as in "lvm, which activates the root". */
export function missingForRoot(
  { device, type }: Volume,
  { names, loadableModules }: InitramfsFacts,
): string[] {
  const fileNames = new Set(names.map((name) => posix.basename(name)));
  const missing: string[] = [];
  if (
    luksUuidsUnder(device).length > 0 &&
    !fileNames.has("cryptsetup") &&
    !fileNames.has("systemd-cryptsetup")
  ) {
    missing.push("cryptsetup, which unlocks the root");
  }
  if (device.foundation.some(logicalVolumeOf) && !fileNames.has("lvm")) {
    missing.push("lvm, which activates the root");
  }
  if (device.foundation.some(isMdArray) && !fileNames.has("mdadm")) {
    missing.push("mdadm, which assembles the root");
  }

  // A driver that exists as a module is not built into the kernel.
  const isModule = loadableModules.includes(`/${type}/${type}.ko`);
  const hasModule = [...fileNames].some((name) => name.startsWith(`${type}.ko`));
  if (isModule && !hasModule) {
    missing.push(`the module ${type}, which mounts the root`);
  }
  return missing;
}

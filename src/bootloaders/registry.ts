import type { RootFiles } from "../system/files/root-files.ts";
import type { Bootloader } from "./bootloader.ts";
import { grub } from "./grub/grub.ts";

export const BOOTLOADERS: readonly Bootloader[] = [grub];

/** The loader of presets and of new A/B systems. */
export const DEFAULT_BOOTLOADER = grub;

/** The loader whose A/B menu is on a boot volume, if any is. */
export function findBootloader(boot: RootFiles): Bootloader | undefined {
  return BOOTLOADERS.find((loader) => loader.hasAbMenu(boot));
}

export function bootloaderOf(boot: RootFiles): Bootloader {
  return findBootloader(boot) ?? DEFAULT_BOOTLOADER;
}

// Fedora's and SUSE's GRUB has grub2-install, and reads its menu from /boot/grub2. Recipes, presets and A/B systems
// all say /boot/grub, and are written without knowing the image.

import { cpSync, lstatSync, rmSync } from "node:fs";
import { filesystemOfType } from "../../filesystems/registry.ts";
import type { Host } from "../../system/exec/host.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { mountHolding } from "../../system/mount/mounts.ts";

/** Makes `grub` a link to `grub2` in the boot directory, if the system's GRUB reads the latter. */
export function linkGrubFolder(host: Host, files: RootFiles, bootDirectory: string): void {
  if (files.hasCommand("grub-install") || !files.hasCommand("grub2-install")) {
    return;
  }
  const [usual, own] = [`${bootDirectory}/grub`, `${bootDirectory}/grub2`];
  const ownFolder = files.makeDirectory(own);
  if (files.locate(usual) === ownFolder) {
    return;
  }
  if (filesystemOfType(mountHolding(ownFolder)?.type)?.lacksUnixMetadata) {
    host.warn(`${bootDirectory} cannot hold a link, so a menu must be written to ${own}, not to ${usual}`);
    return;
  }

  // Earlier steps may have written there, and theirs is the newer file.
  const location = files.locateEntry(usual);
  if (lstatSync(location, { throwIfNoEntry: false })?.isDirectory()) {
    cpSync(location, ownFolder, { recursive: true, preserveTimestamps: true, verbatimSymlinks: true });
    rmSync(location, { recursive: true });
  }
  files.symlink(usual, "grub2");
}

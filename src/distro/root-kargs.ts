import { fstabSource } from "../filesystems/fstab.ts";
import { logicalVolumeOf } from "../system/block/lvm.ts";
import type { Volume } from "../system/block/volume.ts";
import type { RootFiles } from "../system/files/root-files.ts";
import { unlockKargs } from "./tpm2/guard.ts";

/** The kernel arguments with which an initramfs finds this root, and mounts it read-only. */
export function rootKargsOf(root: RootFiles, volume: Volume): string[] {
  // An initramfs activates a logical volume only if it is named by its path. A decrypted volume goes by its name
  // too, since any disk could offer the filesystem's own UUID.
  const source = logicalVolumeOf(volume.device) ? volume.device.path : fstabSource(volume);
  const subvolume = volume.subvolume ? [`rootflags=subvol=${volume.subvolume}`] : [];
  return [`root=${source}`, ...subvolume, ...unlockKargs(root, volume), "ro"];
}

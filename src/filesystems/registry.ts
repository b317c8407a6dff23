import { registerPackage } from "../system/exec/tools.ts";
import type { Filesystem, MakeableFilesystem } from "./filesystem.ts";
import { btrfs } from "./kinds/btrfs.ts";
import { exfat } from "./kinds/exfat.ts";
import { ext2, ext3, ext4 } from "./kinds/ext.ts";
import { f2fs } from "./kinds/f2fs.ts";
import { fat16, fat32 } from "./kinds/fat.ts";
import { ntfs } from "./kinds/ntfs.ts";
import { reiserfs } from "./kinds/reiserfs.ts";
import { swap } from "./kinds/swap.ts";
import { udf } from "./kinds/udf.ts";
import { xfs } from "./kinds/xfs.ts";

/** Schemas, messages and `doctor` list them in this order. */
export const FILESYSTEMS: readonly (Filesystem | MakeableFilesystem)[] = [
  btrfs,
  exfat,
  ext2,
  ext3,
  ext4,
  f2fs,
  fat16,
  fat32,
  swap,
  ntfs,
  reiserfs,
  udf,
  xfs,
];

export const MAKEABLE_FILESYSTEMS = FILESYSTEMS.filter((filesystem) => "mkfs" in filesystem);

/** What recipes may ask for. */
export const FILESYSTEM_NAMES = MAKEABLE_FILESYSTEMS.map(({ name }) => name);

/** Looks up a name that the recipe's schema has admitted. */
export function filesystemNamed(name: string): MakeableFilesystem {
  const filesystem = MAKEABLE_FILESYSTEMS.find((candidate) => candidate.name === name);
  if (!filesystem) {
    throw new Error(`no filesystem is named ${name}`);
  }
  return filesystem;
}

/** Looks up a type that blkid or the kernel reports. Returns undefined for LUKS, LVM and undeclared filesystems. */
export function filesystemOfType(type: string | undefined): Filesystem | undefined {
  return FILESYSTEMS.find((filesystem) => filesystem.type === type);
}

// system/ names the package of a missing tool, but cannot import this folder to learn it.
for (const { debianPackage, mkfs, label, resizer, subvolumes } of MAKEABLE_FILESYSTEMS) {
  registerPackage(debianPackage, [mkfs.tool, label.tool]);
  registerPackage(debianPackage, resizer?.tools ?? []);
  registerPackage(debianPackage, subvolumes ? [subvolumes.tool] : []);
}

import { MAKEABLE_FILESYSTEMS } from "../../filesystems/registry.ts";
import type { Feature } from "../../operations/planning.ts";
import type { Host } from "../../system/exec/host.ts";
import { hasTool, packageOf } from "../../system/exec/tools.ts";
import { bootedWithUefi } from "../../system/host/firmware.ts";
import { describeFeature, hasFeature } from "./features.ts";

export interface Capability {
  readonly name: string;
  /** Null where that cannot be told without trying. */
  readonly available: boolean | null;
  /** The tools, kernel features and circumstances that it lacks. */
  readonly lacks: readonly string[];
  /** The Debian packages of those tools. */
  readonly packages: readonly string[];
}

interface Need {
  readonly name: string;
  readonly tools: readonly string[];
  readonly features?: readonly Feature[];
  /** What else is missing, if anything. */
  readonly obstacle?: string | false;
}

function needs(): Need[] {
  const filesystems = MAKEABLE_FILESYSTEMS.map(
    ({ name, type, mkfs, isSwap }): Need => ({
      name: `Make and use ${name}`,
      tools: [mkfs.tool],
      features: [isSwap ? "swap" : `filesystem:${type}`],
    }),
  );
  return [
    {
      name: "Partition, mount and chroot",
      tools: ["parted", "sfdisk", "partx", "wipefs", "blkid", "flock", "mount", "umount", "chroot", "sync"],
      obstacle: process.geteuid?.() !== 0 && "root (use sudo)",
    },
    { name: "Install into an image file", tools: ["losetup"], features: ["loop"] },
    { name: "Unpack squashfs", tools: ["unsquashfs"] },
    { name: "Unpack OCI images", tools: ["tar"] },
    { name: "Unpack zstd layers", tools: ["zstd"] },
    { name: "Inflate gzip layers faster", tools: ["igzip"] },
    { name: "LVM", tools: ["lvm", "dmsetup"], features: ["device-mapper"] },
    { name: "LVM thin pools", tools: ["lvm", "thin_check"], features: ["dm-thin-pool"] },
    { name: "LUKS", tools: ["cryptsetup"], features: ["dm-crypt"] },
    { name: "Software RAID", tools: ["mdadm"], features: ["md"] },
    { name: "Resize ext4 and NTFS", tools: ["e2fsck", "resize2fs", "ntfsresize"] },
    {
      name: "Add a UEFI boot entry",
      tools: ["efibootmgr"],
      obstacle: !bootedWithUefi() && "a start with UEFI",
    },
    ...filesystems,
  ];
}

/** What recipes may ask of this machine. */
export async function listCapabilities(host: Host): Promise<Capability[]> {
  const capabilities: Capability[] = [];
  for (const { name, tools, features = [], obstacle } of needs()) {
    const missing = tools.filter((tool) => !hasTool(tool));
    const present = await Promise.all(features.map((feature) => hasFeature(host, feature)));
    const lacks = [
      ...missing,
      ...features.filter((_, index) => present[index] === false).map(describeFeature),
      ...(obstacle ? [obstacle] : []),
    ];
    const available = lacks.length === 0 && (present.includes(undefined) ? null : true);
    capabilities.push({
      name,
      available,
      lacks,
      packages: [...new Set(missing.flatMap((tool) => packageOf(tool) ?? []))],
    });
  }
  return capabilities;
}

import { InstallerError } from "../core/errors.ts";
import type { BlockDevice } from "../system/block/device.ts";
import { wipeSignatures } from "../system/block/signature.ts";
import type { Host } from "../system/exec/host.ts";
import { LONG_TIMEOUT } from "../system/exec/run.ts";
import { mountsOf } from "../system/mount/mounts.ts";
import { FAT32_LEAST_SECTORS, type Filesystem, fitFilesystem, relabelProblem } from "./registry.ts";

/** Each command, and its option for a label. */
const MAKERS: Readonly<Record<Filesystem, { command: readonly [string, ...string[]]; label: string }>> = {
  btrfs: { command: ["mkfs.btrfs", "-f", "-q"], label: "-L" },
  ext2: { command: ["mkfs.ext2", "-F", "-q"], label: "-L" },
  ext3: { command: ["mkfs.ext3", "-F", "-q"], label: "-L" },
  ext4: { command: ["mkfs.ext4", "-F", "-q"], label: "-L" },
  fat16: { command: ["mkfs.fat", "-I", "-F", "16"], label: "-n" },
  fat32: { command: ["mkfs.fat", "-I", "-F", "32"], label: "-n" },
  "linux-swap": { command: ["mkswap", "-f"], label: "-L" },
  ntfs: { command: ["mkfs.ntfs", "--quick", "--force"], label: "-L" },
  reiserfs: { command: ["mkfs.reiserfs", "-f", "-f", "-q"], label: "-l" },
  udf: { command: ["mkudffs", "--utf8", "--media-type=hd"], label: "--label" },
  xfs: { command: ["mkfs.xfs", "-f", "-q"], label: "-L" },
};

type Relabel = (device: string, label: string) => string[];
const e2label: Relabel = (device, label) => ["e2label", device, label];

const RELABELLERS: Readonly<Record<string, Relabel>> = {
  btrfs: (device, label) => ["btrfs", "filesystem", "label", "--", device, label],
  ext2: e2label,
  ext3: e2label,
  ext4: e2label,
  ntfs: (device, label) => ["ntfslabel", device, label],
  reiserfs: (device, label) => ["reiserfstune", "-l", label, device],
  swap: (device, label) => ["swaplabel", "-L", label, device],
  udf: (device, label) => ["udflabel", "--utf8", "--", device, label],
  vfat: (device, label) =>
    label === "" ? ["fatlabel", "--reset", device] : ["fatlabel", "--", device, label],
  // Not xfs_admin, a shell script that would evaluate the label.
  xfs: (device, label) => ["xfs_db", "-x", "-c", `label ${label || "--"}`, device],
};

export function makerOf(filesystem: Filesystem): string {
  return MAKERS[filesystem].command[0];
}

/** Leaves the device with this filesystem and no other signature. */
export async function makeFilesystem(
  host: Host,
  device: BlockDevice,
  filesystem: Filesystem,
  label = "",
): Promise<void> {
  const fitted = fitFilesystem(filesystem, device.bytes, device.sectorSize);
  const maker = MAKERS[fitted];
  const args = label === "" ? [] : [maker.label, label];
  // mkfs.fat picks the sectors in a cluster whatever their size, which leaves too few clusters of large ones.
  const sectors = device.bytes / device.sectorSize;
  if (filesystem === "fat32" && sectors < FAT32_LEAST_SECTORS * 8.1) {
    args.push("-s", fitted === "fat16" && sectors > 60_000 ? "2" : "1");
  }
  await wipeSignatures(host, device.path);
  await host.run([...maker.command, ...args, device.path], { seconds: LONG_TIMEOUT });
}

export async function relabel(host: Host, device: BlockDevice, type: string, label: string): Promise<void> {
  const command = RELABELLERS[type];
  const problem = relabelProblem(type, label);
  if (problem || !command) {
    throw new InstallerError("recipe", `${device.path}: ${problem}`);
  }
  // A mounted btrfs is relabelled through its mountpoint.
  const place = (type === "btrfs" && mountsOf(device)[0]?.target) || device.path;
  await host.run(command(place, label));
}

export function relabellerOf(type: string): string | undefined {
  return RELABELLERS[type]?.("", "")[0];
}

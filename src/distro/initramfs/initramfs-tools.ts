import { logicalVolumeOf } from "../../system/block/lvm.ts";
import type { Volume } from "../../system/block/volume.ts";
import { LONG_TIMEOUT } from "../../system/exec/run.ts";
import type { Target } from "../../system/exec/target.ts";
import { installedNameOf } from "../../system/exec/tools.ts";
import type { RootFiles } from "../../system/files/root-files.ts";

const INITRAMFS_TOOLS = "/usr/share/initramfs-tools";

const LOAD_DEVICE_MAPPER = `#!/bin/sh
# Written by installer. It runs before udev, since its name sorts first.
# udev activates all volume groups at once, and never retries. Before libdevmapper 1.02.191,
# one fails if two create /dev/mapper/control together. Loading the module creates it first.
[ "$1" = prereqs ] || modprobe -q dm_mod
exit 0
`;

/** Keeps the next initramfs of a system on LVM from leaving a volume group inactive. */
export function loadDeviceMapperEarly(files: RootFiles, volumes: readonly Volume[]): void {
  const usesLvm = volumes.some(({ device }) => device.foundation.some(logicalVolumeOf));
  if (usesLvm && files.exists(`${INITRAMFS_TOOLS}/hooks/lvm2`)) {
    files.write(`${INITRAMFS_TOOLS}/scripts/init-top/device-mapper`, LOAD_DEVICE_MAPPER, 0o755);
  }
}

export function kernelVersions(names: readonly string[]): string[] {
  return names.flatMap((name) => /^vmlinu[xz]-(.+)/.exec(name)?.[1] ?? []);
}

/** With whichever tool the system has: for the kernel of this version, or for all in its /boot. */
export async function createInitramfs(root: Target, version?: string): Promise<void> {
  for (const command of commandsFor(root.files, version)) {
    await root.run(command, { seconds: LONG_TIMEOUT });
  }
}

function commandsFor(files: RootFiles, version: string | undefined): string[][] {
  const tool = installedNameOf("update-initramfs", (name) => files.hasCommand(name));
  if (tool === "mkinitcpio") {
    return [[tool, "--allpresets"]];
  }
  if (tool !== "dracut") {
    return [[tool, "-c", "-k", version ?? "all"]];
  }
  // A rescue kernel has no modules of its own.
  const versions = version
    ? [version]
    : kernelVersions(files.list("/boot")).filter((name) => files.exists(`/lib/modules/${name}`));
  // Debian's kernel packages replace and remove only a file with their own name.
  return versions.map((name) => [
    tool,
    "--force",
    "--kver",
    name,
    ...(files.exists("/etc/debian_version") ? [`/boot/initrd.img-${name}`] : []),
  ]);
}

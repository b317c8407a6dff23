// Writes the files that make each unpacked root a system of this machine.

import { randomUUID } from "node:crypto";
import { lstatSync } from "node:fs";
import { writeMdadmConfig } from "../../distro/arrays.ts";
import { addInitramfsScripts, writeInitramfsSettings } from "../../distro/initramfs/registry.ts";
import { crypttabLine, fstabLine } from "../../filesystems/fstab.ts";
import { luksUuidsUnder } from "../../system/block/luks.ts";
import type { Host } from "../../system/exec/host.ts";
import { RootFiles } from "../../system/files/root-files.ts";
import type { MountedRoot, MountedSystem } from "./mounting.ts";

const MACHINE_ID_FILES = ["/etc/machine-id", "/var/lib/dbus/machine-id"];

/** Writes each root's crypttab, fstab, RAID and initramfs settings, and one new machine ID for all of them. */
export async function writeIdentity(
  host: Host,
  system: MountedSystem,
  roots: readonly MountedRoot[],
): Promise<void> {
  const machineId = randomUUID().replaceAll("-", "");
  for (const root of roots) {
    const files = new RootFiles(root.path);
    const mounts = [{ target: "/", volume: root.volume }, ...system.shared];
    const devices = mounts.map(({ volume }) => volume.device);
    const bootVolumes = { root: root.volume, others: system.shared.map(({ volume }) => volume) };

    const luksUuids = [...new Set(devices.flatMap((device) => luksUuidsUnder(device)))];
    writeTable(
      files,
      "/etc/crypttab",
      "# <name> <device> <key file> <options>",
      luksUuids.map((uuid) => crypttabLine(uuid)),
    );
    writeTable(
      files,
      "/etc/fstab",
      "# <file system> <mount point> <type> <options> <dump> <pass>",
      mounts.map(({ volume, target }) => fstabLine(volume, target)),
    );
    await writeMdadmConfig(host, files, devices);
    await writeInitramfsSettings(host, files, bootVolumes);
    addInitramfsScripts(files, bootVolumes);
    replaceMachineId(files, machineId);
  }
}

function writeTable(files: RootFiles, path: string, heading: string, lines: readonly string[]): void {
  files.write(path, `${[heading, ...lines].join("\n")}\n`);
}

function replaceMachineId(files: RootFiles, machineId: string): void {
  for (const path of MACHINE_ID_FILES) {
    const isFile = lstatSync(files.locateEntry(path), { throwIfNoEntry: false })?.isFile();
    // "uninitialized" is how an image asks systemd for a first boot.
    if (isFile && files.read(path)?.trim() !== "uninitialized") {
      files.write(path, `${machineId}\n`);
    }
  }
}

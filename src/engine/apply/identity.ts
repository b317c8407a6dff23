import { randomUUID } from "node:crypto";
import { lstatSync } from "node:fs";
import { loadDeviceMapperEarly } from "../../distro/initramfs/initramfs-tools.ts";
import { crypttabLine, fstabLine } from "../../filesystems/fstab.ts";
import { luksUuidsUnder } from "../../system/block/luks.ts";
import { logicalVolumeOf } from "../../system/block/lvm.ts";
import { describeArray, isArray } from "../../system/block/raid.ts";
import type { Volume } from "../../system/block/volume.ts";
import type { Host } from "../../system/exec/host.ts";
import { RootFiles } from "../../system/files/root-files.ts";
import type { MountedRoot, MountedSystem } from "./mounting.ts";

const MACHINE_IDS = ["/etc/machine-id", "/var/lib/dbus/machine-id"];

/** Writes what makes each root this install's own: its crypttab, its fstab, its arrays and the machine's ID. */
export async function writeIdentity(
  host: Host,
  system: MountedSystem,
  roots: readonly MountedRoot[],
): Promise<void> {
  const machineId = randomUUID().replaceAll("-", "");
  for (const root of roots) {
    const files = new RootFiles(root.path);
    const mounts = [{ target: "/", volume: root.volume }, ...system.shared];
    const volumes = mounts.map(({ volume }) => volume);
    const write = (path: string, heading: string, lines: string[]): void =>
      files.write(path, `${[heading, ...lines].join("\n")}\n`);
    const encrypted = new Set(volumes.flatMap(({ device }) => luksUuidsUnder(device)));
    write(
      "/etc/crypttab",
      "# <name> <device> <key file> <options>",
      [...encrypted].map((uuid) => crypttabLine(uuid)),
    );
    write(
      "/etc/fstab",
      "# <file system> <mount point> <type> <options> <dump> <pass>",
      mounts.map(({ volume, target }) => fstabLine(volume, target)),
    );
    const arrays = (await arraysUnder(host, volumes)).map(({ line }) => line);
    // The image's own are those of the machine that built it.
    if (arrays.length > 0) {
      files.editLines(files.exists("/etc/mdadm") ? "/etc/mdadm/mdadm.conf" : "/etc/mdadm.conf", (lines) => [
        ...lines.filter((line) => !line.startsWith("ARRAY")),
        ...arrays,
      ]);
    }
    if (files.hasCommand("dracut")) {
      await tellDracut(host, files, root.volume);
    }
    loadDeviceMapperEarly(files, volumes);
    for (const path of MACHINE_IDS) {
      const isFile = lstatSync(files.locateEntry(path), { throwIfNoEntry: false })?.isFile();
      // "uninitialized" is how an image asks systemd for a first boot.
      if (isFile && files.read(path)?.trim() !== "uninitialized") {
        files.write(path, `${machineId}\n`);
      }
    }
  }
}

function arraysUnder(host: Host, volumes: readonly Volume[]): Promise<{ uuid: string; line: string }[]> {
  const arrays = new Map(
    volumes.flatMap(({ device }) => device.foundation.filter(isArray)).map((array) => [array.name, array]),
  );
  return Promise.all([...arrays.values()].map((array) => describeArray(host, array)));
}

/** An initramfs that is not made for one host assembles only what it is told to. */
async function tellDracut(host: Host, files: RootFiles, root: Volume): Promise<void> {
  const words = new Set([
    ...luksUuidsUnder(root.device).map((uuid) => `rd.luks.uuid=${uuid}`),
    ...(await arraysUnder(host, [root])).map(({ uuid }) => `rd.md.uuid=${uuid}`),
    ...root.device.foundation
      .flatMap((device) => logicalVolumeOf(device)?.group ?? [])
      .map((group) => `rd.lvm.vg=${group}`),
  ]);
  if (words.size > 0) {
    files.write("/etc/dracut.conf.d/installer.conf", `kernel_cmdline+=" ${[...words].join(" ")} "\n`);
  }
}

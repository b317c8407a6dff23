import { randomUUID } from "node:crypto";
import { lstatSync } from "node:fs";
import { crypttabLine, fstabLine } from "../system/fstab.ts";
import { RootFiles } from "../system/root-files.ts";
import type { MountedRoot, MountedSystem } from "./mounting.ts";

const MACHINE_IDS = ["/etc/machine-id", "/var/lib/dbus/machine-id"];

/** Writes what makes each root this install's own: its crypttab, its fstab and the machine's ID. */
export function writeIdentity(system: MountedSystem, roots: readonly MountedRoot[]): void {
  const machineId = randomUUID().replaceAll("-", "");
  for (const root of roots) {
    const files = new RootFiles(root.path);
    const mounts = [{ target: "/", volume: root.volume }, ...system.shared];
    const write = (path: string, heading: string, lines: string[]): void =>
      files.write(path, `${[heading, ...lines].join("\n")}\n`);
    write(
      "/etc/crypttab",
      "# <name> <device> <key file> <options>",
      mounts.flatMap(({ volume: { luksUuid } }) => (luksUuid ? crypttabLine(luksUuid) : [])),
    );
    write(
      "/etc/fstab",
      "# <file system> <mount point> <type> <options> <dump> <pass>",
      mounts.map(({ volume, target }) => fstabLine(volume, target)),
    );
    for (const path of MACHINE_IDS) {
      const isFile = lstatSync(files.locateEntry(path), { throwIfNoEntry: false })?.isFile();
      // "uninitialized" is how an image asks systemd for a first boot.
      if (isFile && files.read(path)?.trim() !== "uninitialized") files.write(path, `${machineId}\n`);
    }
  }
}

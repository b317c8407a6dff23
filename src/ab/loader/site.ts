// Opens what an update of the loader works on: the root with its tools, the disks, and their ESPs.

import { existsSync } from "node:fs";
import { ESP_MOUNTPOINTS } from "../../bootloaders/bootloader.ts";
import type { Esp, LoaderSite } from "../../bootloaders/updates.ts";
import { ignoring, messageOf } from "../../core/errors.ts";
import { filesystemOfType } from "../../filesystems/registry.ts";
import { BlockDevice } from "../../system/block/device.ts";
import { readSignature } from "../../system/block/signature.ts";
import { readTable } from "../../system/block/tables/open.ts";
import { Chroot } from "../../system/exec/chroot.ts";
import type { Host } from "../../system/exec/host.ts";
import { hostTarget, type Target } from "../../system/exec/target.ts";
import { RootFiles } from "../../system/files/root-files.ts";
import { deviceOf, mountHolding, mountsOf } from "../../system/mount/mounts.ts";
import { bindScoped, mountTemporarily } from "../../system/mount/temporary-mounts.ts";
import type { Session } from "../system/session.ts";

export interface OpenedSite {
  readonly site: LoaderSite;
  readonly disks: readonly BlockDevice[];
  readonly espDevices: readonly BlockDevice[];
}

export async function openSite({ host, system, keyFolder }: Session): Promise<OpenedSite> {
  const { boot, volumes } = await system.mountVolumes();
  const bootVolume = await volumes.find(system.state.volumes.boot);
  const site = {
    host,
    root: system.isRunning ? hostTarget(host, {}) : await chrootWithBoot(host, system.files, boot),
    boot,
    bootPath: system.isRunning ? boot.root : "/boot",
    bootDevice: bootVolume.device,
    bootUuid: bootVolume.uuid ?? "",
    keyFolder,
  };

  const ownDisk = bootVolume.device.disk;
  const disks = [ownDisk, ...(system.isRunning ? await otherDisks(site) : [])];
  const marked: BlockDevice[] = [];
  for (const device of disks.flatMap(markedAsEsp)) {
    if (filesystemOfType((await readSignature(host, device.path))?.type)?.firmwareCanRead) {
      marked.push(device);
    }
  }
  return { site, disks, espDevices: distinct([...(system.isRunning ? mountedEsps() : []), ...marked]) };
}

/**
 * Any disk may hold a loader for this system, as the second one of a mirror does. A clone of the system is left out,
 * since its loader names the same UUID, but reads the clone's own boot volume.
 */
async function otherDisks({ host, bootDevice, bootUuid }: LoaderSite): Promise<BlockDevice[]> {
  const isDrive = (device: BlockDevice): boolean =>
    device.attribute("device/uevent") !== undefined && device.partitions.length > 0;
  const disks: BlockDevice[] = [];
  for (const disk of BlockDevice.all().filter(
    (device) => isDrive(device) && device.name !== bootDevice.disk.name,
  )) {
    const signatures = await Promise.all(disk.partitions.map(({ path }) => readSignature(host, path)));
    const isReadable = ignoring(["EIO", "ENXIO", "ENOMEDIUM", "ENOENT"], () => readTable(disk)) !== undefined;
    if (isReadable && signatures.every((signature) => signature?.uuid !== bootUuid)) {
      disks.push(disk);
    }
  }
  return disks;
}

async function chrootWithBoot(host: Host, files: RootFiles, boot: RootFiles): Promise<Target> {
  await bindScoped(host, boot.root, files.locate("/boot"));
  const chroot = new Chroot(host, files.root, {});
  host.cleanup.defer("leave the chroot", () => chroot.leave());
  return chroot;
}

function distinct(devices: readonly BlockDevice[]): BlockDevice[] {
  return [...new Map(devices.map((device) => [device.name, device])).values()];
}

/** For a partition that is part of a mirror, the array. */
function markedAsEsp(disk: BlockDevice): BlockDevice[] {
  return (readTable(disk)?.partitions ?? [])
    .flatMap(({ number, role }) => (role === "esp" && disk.partition(number)) || [])
    .map((partition) => partition.holders[0] ?? partition);
}

function mountedEsps(): BlockDevice[] {
  return ESP_MOUNTPOINTS.flatMap((path) => {
    const mount = existsSync(path) ? mountHolding(path) : undefined;
    return (mount && filesystemOfType(mount.type)?.firmwareCanRead && deviceOf(mount)) || [];
  });
}

/** A damaged ESP on another disk, which may be any system's, must not hold up the one that this system starts from. */
export async function mountEsps(
  { host, bootDevice }: LoaderSite,
  devices: readonly BlockDevice[],
): Promise<Esp[]> {
  const esps: Esp[] = [];
  for (const device of devices) {
    try {
      esps.push(await mountEsp(host, device));
    } catch (error) {
      host.signal.throwIfAborted();
      if ([device, ...device.members].some(({ disk }) => disk.name === bootDevice.disk.name)) {
        throw error;
      }
      host.warn(`the ESP ${device.path} is left out: ${messageOf(error)}`);
    }
  }
  return esps;
}

/** An ESP that is not mounted stays read-only until something is written, since it may be another system's. */
async function mountEsp(host: Host, device: BlockDevice): Promise<Esp> {
  const folder = mountsOf(device)[0]?.target ?? (await mountTemporarily(host, ["-o", "ro", device.path]));
  const remount = async (mode: string): Promise<void> => {
    await host.run(["mount", "-o", `remount,${mode}`, device.path, folder]);
  };
  return {
    device,
    files: new RootFiles(folder),
    async makeWritable() {
      if (mountHolding(folder)?.readOnly) {
        await remount("rw");
        host.cleanup.defer(`make ${folder} read-only again`, () => remount("ro"));
      }
    },
  };
}

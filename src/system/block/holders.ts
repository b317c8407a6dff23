import { existsSync, rmdirSync, rmSync } from "node:fs";
import { InstallerError, ignoring } from "../../core/errors.ts";
import { isWithin } from "../../core/paths.ts";
import { waitUntil } from "../../core/wait.ts";
import type { Host } from "../exec/host.ts";
import { deviceOf, listMounts, mountHolding, mountsOf, unmountAll } from "../mount/mounts.ts";
import { BlockDevice } from "./device.ts";
import { logicalVolumeOf, splitMappingName } from "./lvm.ts";
import { isSwapping, listSwaps, stopSwap } from "./swap.ts";

const MAX_LOOP_DEPTH = 4;
const SYSTEM_MOUNTS = ["/", "/usr", "/var", "/etc", "/home", "/boot", "/boot/efi", "/efi", "/sysroot"];
const LIVE_MEDIA = [
  "/run/live",
  "/lib/live/mount",
  "/usr/lib/live/mount",
  "/run/initramfs",
  "/run/archiso",
  "/cdrom",
];

/** Where the running system has this device, or anything on it, mounted as a part of itself. */
export function systemMountOn(device: BlockDevice): string | undefined {
  const names = device.stack.map(({ name }) => name);
  return listMounts()
    .filter(
      ({ target }) => SYSTEM_MOUNTS.includes(target) || LIVE_MEDIA.some((folder) => isWithin(target, folder)),
    )
    .find((mount) => withBackingDevices(deviceOf(mount)).some(({ name }) => names.includes(name)))?.target;
}

/** The devices that a file needs: the one that it is on, and so on through loop devices. */
export function devicesUnder(path: string): BlockDevice[] {
  const mount = ignoring(["ENOENT", "ENOTDIR", "EACCES", "ELOOP"], () => mountHolding(path));
  return withBackingDevices(BlockDevice.find(path) ?? (mount && deviceOf(mount)));
}

function withBackingDevices(device: BlockDevice | undefined, depth = 0): BlockDevice[] {
  const file = device?.disk.attribute("loop/backing_file");
  // After a switch of root, the path of a backing file may lead back to its own loop device.
  const mount =
    file && depth < MAX_LOOP_DEPTH && ignoring(["ENOENT", "ENOTDIR", "EACCES"], () => mountHolding(file));
  return device ? [device, ...(mount ? withBackingDevices(deviceOf(mount), depth + 1) : [])] : [];
}

/** Frees a disk, partition or volume from the top down: swap, mounts, then mappings and arrays. */
export async function releaseDevice(host: Host, device: BlockDevice): Promise<void> {
  const systemMount = systemMountOn(device);
  if (systemMount) {
    throw new InstallerError("machine", `${device.path} holds ${systemMount} of the running system`);
  }
  const stack = device.stack;
  for (const path of listSwaps().filter((swap) => !BlockDevice.find(swap))) {
    const mount = mountHolding(path);
    if (mount && stack.some(({ name }) => name === deviceOf(mount)?.name)) {
      await stopSwap(host, path);
    }
  }
  for (const layer of stack.filter(({ path }) => isSwapping(path))) {
    await stopSwap(host, layer.path);
  }
  await unmountAll(host, () => stack.flatMap(mountsOf));
  for (const layer of stack.filter(({ name }) => name !== device.name)) {
    await removeLayer(host, layer);
  }
}

async function removeLayer(host: Host, layer: BlockDevice): Promise<void> {
  const mapping = layer.attribute("dm/name");
  if (mapping) {
    const isVolume = logicalVolumeOf(layer) !== undefined;
    await host.run(["dmsetup", "remove", "--retry", "--", mapping]);
    if (isVolume) {
      removeVolumeLink(mapping);
    }
  } else if (layer.attribute("md/array_state")) {
    await stopArray(host, layer);
  }
}

/** Without udev nothing else removes /dev/GROUP/VOLUME, and LVM refuses a group whose folder exists. */
function removeVolumeLink(mapping: string): void {
  const [group, volume] = splitMappingName(mapping);
  if (!group || !volume) {
    return;
  }
  if (!existsSync(`/dev/${group}/${volume}`)) {
    rmSync(`/dev/${group}/${volume}`, { force: true });
  }
  ignoring(["ENOENT", "ENOTEMPTY"], () => rmdirSync(`/dev/${group}`));
}

/** udev has it open for a moment after each change. */
async function stopArray(host: Host, { path }: BlockDevice): Promise<void> {
  const stop = ["mdadm", "--stop", path];
  if (!(await waitUntil(5, async () => (await host.run(stop, { accept: "all" })).status === 0))) {
    await host.run(stop);
  }
}

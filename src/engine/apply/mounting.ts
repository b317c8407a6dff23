import { existsSync, mkdirSync, realpathSync, rmdirSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { InstallerError, ignoring, locateError } from "../../core/errors.ts";
import { allSettledOrThrow } from "../../core/wait.ts";
import { mountOptions } from "../../filesystems/fstab.ts";
import type { Mountpoint, RootName } from "../../recipe/recipe.ts";
import { stopSwapFilesWithin } from "../../system/block/swap.ts";
import { openVolume, type Volume } from "../../system/block/volume.ts";
import type { Host } from "../../system/exec/host.ts";
import { LONG_TIMEOUT } from "../../system/exec/run.ts";
import { RootFiles } from "../../system/files/root-files.ts";
import { killProcessesInRoot } from "../../system/host/processes.ts";
import { deviceOf, mountsWithin, unmountAll } from "../../system/mount/mounts.ts";
import type { Devices } from "./devices.ts";
import { ensureSubvolume, replaceBySnapshot } from "./subvolumes.ts";

/** Recipes spell these out. */
export const ROOT_PATHS: Readonly<Record<RootName, string>> = { a: "/mnt/a", b: "/mnt/b" };

const WRITEBACK_MS = 1000;

export interface MountedRoot {
  readonly name: RootName;
  readonly path: string;
  readonly volume: Volume;
  /** Root B is not unpacked, but made from A. */
  readonly isSnapshot: boolean;
}

export interface MountedSystem {
  readonly a: MountedRoot;
  readonly b?: MountedRoot;
  /** What both roots use, shallowest first. It is mounted under root A. */
  readonly shared: readonly { readonly target: string; readonly volume: Volume }[];
}

export async function mountSystem(
  devices: Devices,
  mountpoints: readonly Mountpoint[],
): Promise<MountedSystem> {
  const { host } = devices;
  const depth = ({ target }: Mountpoint): number => (target === "/" ? 0 : target.split("/").length);
  const at = async <T>({ where }: Mountpoint, action: () => Promise<T>): Promise<T> =>
    action().catch((error: unknown) => Promise.reject(locateError(where, error)));

  // All are opened first, so that they are closed only after the last unmount.
  const opened: { mountpoint: Mountpoint; volume: Volume }[] = [];
  for (const mountpoint of mountpoints.toSorted((a, b) => depth(a) - depth(b))) {
    const volume = await at(mountpoint, async () =>
      openVolume(host, await devices.find(mountpoint.partition), mountpoint.password),
    );
    opened.push({
      mountpoint,
      volume: { ...volume, options: mountpoint.options, subvolume: mountpoint.subvolume?.replace(/^\//, "") },
    });
  }

  const roots: MountedRoot[] = [];
  const shared: MountedSystem["shared"][number][] = [];

  host.cleanup.defer("unmount the new system", () => unmountSystem(host));
  host.cleanup.defer("write the new system to disk", () => syncSystem(host));
  for (const { mountpoint, volume } of opened) {
    const { target } = mountpoint;
    await at(mountpoint, async () => {
      const isEmpty = volume.subvolume !== undefined && (await ensureSubvolume(host, volume));
      if (target === "/") {
        const name = roots.length === 0 ? "a" : "b";
        mkdirSync(ROOT_PATHS[name], { recursive: true });
        const isSnapshot = isEmpty && roots[0]?.volume.device.name === volume.device.name;
        roots.push({ name, path: realpathSync(ROOT_PATHS[name]), volume, isSnapshot });
        await mount(host, volume, ROOT_PATHS[name], target);
      } else {
        shared.push({ target, volume });
        await mount(host, volume, makeMountpoint(roots[0]?.path ?? "", target), target);
      }
    });
  }
  const [a, b] = roots;
  if (!a) {
    throw new InstallerError("recipe", 'no mountpoint has the target "/"');
  }
  return { a, b, shared };
}

/** Unpacking relies on a mountpoint being where its target says, so no symlink may lead to it. */
export function makeMountpoint(root: string, target: string): string {
  const files = new RootFiles(root);
  if (files.locate(target) !== root + target) {
    throw new InstallerError(
      "recipe",
      `a symlink that was already in ${root} stands in the way of ${target}`,
    );
  }
  return files.makeDirectory(target);
}

export async function snapshotRoot(host: Host, a: MountedRoot, b: MountedRoot): Promise<void> {
  await unmountAll(host, () => mountsWithin(b.path));
  await replaceBySnapshot(host, a.volume, b.volume);
  await mount(host, b.volume, b.path, "/");
}

async function mount(host: Host, volume: Volume, folder: string, target: string): Promise<void> {
  const { device, type } = volume;
  // The install must write there, and run what it wrote.
  const options = [mountOptions(volume, target), ...(volume.options ? ["rw,exec,dev"] : [])].join(",");
  await host.run(["mount", "-t", type, "-o", options, device.path, folder], {
    name: `mounting ${device.path}`,
    // A FUSE filesystem is a process.
    outlivesUs: true,
  });
}

/** Unmounting writes everything too, but unlike this it does not report a write that failed. */
export async function syncSystem(host: Host): Promise<void> {
  const mounts = Object.values(ROOT_PATHS).flatMap(mountsWithin).filter(deviceOf);
  const visible = mounts.filter(({ target }) => existsSync(target));
  const filesystems = new Map(visible.toReversed().map((mount) => [mount.majorMinor, mount]));
  await allSettledOrThrow(
    [...filesystems.values()].map(({ target, source }) =>
      host.run(["sync", "--file-system", target], { name: `writing to ${source}`, seconds: LONG_TIMEOUT }),
    ),
  );
}

/** Keeps the disks busy during `action`. The kernel would wait with that until gigabytes are due, or the end. */
export async function whileWritingBack(host: Host, action: () => Promise<void>): Promise<void> {
  const done = new AbortController();
  const writeBack = async (): Promise<void> => {
    while (await sleep(WRITEBACK_MS, true, { signal: done.signal }).catch(() => false)) {
      await syncSystem(host);
    }
  };
  // The kernel reports a failed write once, so a failure here counts.
  await allSettledOrThrow([action().finally(() => done.abort()), writeBack()]);
}

/** Frees /mnt/a and /mnt/b. */
export async function unmountSystem(host: Host): Promise<void> {
  const folders = Object.values(ROOT_PATHS);
  for (const folder of folders) {
    await killProcessesInRoot(ignoring(["ENOENT"], () => realpathSync(folder)) ?? folder);
    await stopSwapFilesWithin(host, folder);
  }
  await unmountAll(host, () => folders.flatMap(mountsWithin));
  for (const folder of folders) {
    ignoring(["ENOENT", "ENOTEMPTY", "EBUSY", "ENOTDIR", "EROFS"], () => rmdirSync(folder));
  }
}

import { lstatSync, readdirSync } from "node:fs";
import { dirname } from "node:path";
import { InstallerError } from "../../core/errors.ts";
import type { Volume } from "../../system/block/volume.ts";
import type { Host } from "../../system/exec/host.ts";
import { RootFiles } from "../../system/files/root-files.ts";
import { mountTemporarily } from "../../system/mount/temporary-mounts.ts";

/** Every subvolume's top folder has this number. */
const TOP_INODE = 256;

function atTop<T>(host: Host, { device }: Volume, action: (top: RootFiles) => Promise<T>): Promise<T> {
  return host.withCleanupScope(async () =>
    action(new RootFiles(await mountTemporarily(host, ["-t", "btrfs", "-o", "subvolid=5", device.path]))),
  );
}

/** Makes a volume's subvolume if it is missing. True if that holds nothing. */
export function provideSubvolume(host: Host, volume: Volume): Promise<boolean> {
  const { subvolume = "", type, device } = volume;
  if (type !== "btrfs") {
    throw new InstallerError("recipe", `${device.path} holds ${type}, which has no subvolumes`);
  }
  return atTop(host, volume, async (top) => {
    top.makeDirectory(dirname(subvolume));
    const path = top.locateEntry(subvolume);
    const stats = lstatSync(path, { throwIfNoEntry: false });
    if (!stats) {
      await host.run(["btrfs", "subvolume", "create", path]);
    } else if (stats.ino !== TOP_INODE) {
      throw new InstallerError("recipe", `${subvolume} on ${device.path} exists, and is no subvolume`);
    }
    return readdirSync(path).length === 0;
  });
}

/** Puts a snapshot of `original` in the place of the empty, unmounted `copy`. */
export function replaceBySnapshot(host: Host, original: Volume, copy: Volume): Promise<void> {
  return atTop(host, original, async (top) => {
    const path = top.locateEntry(copy.subvolume ?? "");
    await host.run(["btrfs", "subvolume", "delete", path]);
    await host.run(["btrfs", "subvolume", "snapshot", top.locate(original.subvolume ?? "/"), path]);
  });
}

// A squashfs at a URL. unsquashfs has to seek, so the whole file is fetched before it is unpacked.

import { statfsSync } from "node:fs";
import { TYPICAL_COMPRESSION_RATIO } from "../../archive/compression.ts";
import { filesystemOfType } from "../../filesystems/registry.ts";
import type { SourceOptions } from "../../net/options.ts";
import type { Host } from "../../system/exec/host.ts";
import { scratchParent } from "../../system/files/scratch.ts";
import { mountAbove } from "../../system/mount/mounts.ts";
import type { SourceRequest } from "../kind.ts";
import type { NamelessFile } from "../nameless-file.ts";
import type { Destination, ImageSource } from "../source.ts";
import { findRemoteSquashfs } from "./download.ts";
import { openSquashfs } from "./source.ts";

/** Unless it is prefetched, the download goes onto the new system's own disk, since a live system has little room. */
export async function openRemoteSquashfs(
  host: Host,
  { source, verifier, prefetchFolder }: SourceRequest,
  options: SourceOptions,
): Promise<ImageSource> {
  const verify = await verifier?.prepareForDownload(source);
  const remote = await findRemoteSquashfs(host, source, options);
  const folder = prefetchFolder?.(remote.fileBytes);
  if (folder !== undefined) {
    const file = await remote.download(folder, () => {});
    await verify?.(file.path);
    // No path on this machine leads to the copy, so the plan has none to protect.
    return { ...(await openSquashfs(host, file.path)), paths: [] };
  }

  const unpackedBytes = remote.dataBytes * TYPICAL_COMPRESSION_RATIO;
  let verified: NamelessFile | undefined;
  return {
    tools: ["unsquashfs"],
    paths: [],
    unpackedBytes,
    measure: async () => ({
      byMountpoint: new Map([["/", { least: 0, likely: unpackedBytes }]]),
      // The downloaded file is on the disk at the same time as its unpacked content.
      least: remote.fileBytes + remote.dataBytes,
    }),
    download: {
      bytes: remote.fileBytes,
      async run(destination) {
        const file = await remote.download(roomiestFolder(destination), destination.onProgress);
        await verify?.(file.path);
        verified = file;
      },
    },
    async unpack(destination) {
      if (!verified) {
        throw new Error("the squashfs has not been downloaded");
      }
      const { path } = verified;
      // The scope releases what a wrapped image mounts, which would keep the download's space in use.
      await host.withCleanupScope(async () => (await openSquashfs(host, path)).unpack(destination));
      verified.release();
    },
  };
}

/** Returns the path of a local copy, which lasts until the cleanup scope ends. */
export async function fetchToScratch(host: Host, source: string, options: SourceOptions): Promise<string> {
  const remote = await findRemoteSquashfs(host, source, options);
  const file = await remote.download(scratchParent(), () => {});
  return file.path;
}

/** Picks where to download to. Only a share of root A's free space counts, since it must hold the system too. */
function roomiestFolder({ root, mountpoints }: Pick<Destination, "root" | "mountpoints">): string {
  const room = (folder: string): number => {
    const { bavail, bsize } = statfsSync(folder);
    if (filesystemOfType(mountAbove(folder)?.type)?.lacksLargeFiles) {
      return 0;
    }
    const freeBytes = bavail * bsize;
    return folder === root ? freeBytes / (1 + TYPICAL_COMPRESSION_RATIO) : freeBytes;
  };
  return mountpoints
    .map((path) => root + path)
    .reduce((best, other) => (room(other) > room(best) ? other : best), root);
}

import { lstatSync, mkdtempSync, rmdirSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import type { Host } from "../../system/exec/host.ts";
import { hasTool } from "../../system/exec/tools.ts";
import { mountsWithin, unmountAll } from "../../system/mount/mounts.ts";
import { fileDigest } from "../file-digest.ts";
import type { ImageIndex } from "../index/image-index.ts";
import { checkRunsHere } from "../index/image-index.ts";
import { type ImageReader, MAX_QUERIED_FILE_BYTES } from "../reader.ts";
import type { ImageSource } from "../source.ts";
import { footprint, mountpointOf, noSpaceNeeded, type SpaceNeeded } from "../space.ts";
import { checkQueriedBytes } from "../tree/query.ts";
import { Extraction } from "./extraction.ts";
import { readSquashfsIndex } from "./listing.ts";
import { checkSuperblock } from "./superblock.ts";

const STAT_BLOCK_BYTES = 512;

export async function openSquashfs(host: Host, source: string): Promise<ImageSource> {
  const file = resolve(source);
  const dataBytes = checkSuperblock(file);
  // A missing unsquashfs is not an error here: the plan reports it together with the other missing tools.
  const index = hasTool("unsquashfs") ? await readSquashfsIndex(host, file) : undefined;
  if (index) {
    await checkRunsHere(index);
  }
  return {
    tools: ["unsquashfs"],
    paths: [file],
    files: index,
    digest: () => fileDigest(file, host.signal),
    unpackedBytes: index?.storedBytes() ?? 0,
    async measure(mountpoints, thorough) {
      const exact = thorough && index ? await measureMounted(host, file, index, mountpoints) : undefined;
      return { byMountpoint: exact ?? upperBounds(index, mountpoints), least: dataBytes };
    },
    unpack: async (destination) =>
      new Extraction(host, file, index ?? (await readSquashfsIndex(host, file))).unpack(destination),
  };
}

export async function openSquashfsReader(host: Host, source: string): Promise<ImageReader> {
  const file = resolve(source);
  checkSuperblock(file);
  const index = await readSquashfsIndex(host, file);
  return {
    digest: () => fileDigest(file, host.signal),
    async read(query) {
      const contents = [];
      let totalBytes = 0;
      for (const path of query.paths((folder) => index.list(folder))) {
        const content = await index.readBytes(path, MAX_QUERIED_FILE_BYTES);
        totalBytes += content?.length ?? 0;
        checkQueriedBytes(path, totalBytes);
        contents.push(content);
      }
      return contents;
    },
  };
}

/** The index counts holes and hard links in full, so none of the space that it gives is certainly needed. */
function upperBounds(
  index: ImageIndex | undefined,
  mountpoints: readonly string[],
): Map<string, SpaceNeeded> {
  const listed = index?.spaceNeeded(mountpoints) ?? [];
  return new Map([...listed].map(([target, { likely }]) => [target, { least: 0, likely }]));
}

/** Mounts the image, since only the kernel's driver shows holes and hard links. Returns undefined if it cannot. */
function measureMounted(
  host: Host,
  file: string,
  index: ImageIndex,
  mountpoints: readonly string[],
): Promise<Map<string, SpaceNeeded> | undefined> {
  return host.withCleanupScope(async () => {
    const folder = mkdtempSync(join(tmpdir(), "installer-"));
    host.cleanup.defer(`unmount ${file}`, async () => {
      await unmountAll(host, () => mountsWithin(folder));
      rmdirSync(folder);
    });
    const mount = ["mount", "-t", "squashfs", "-o", "ro,nosuid,nodev,noexec", file, folder];
    if ((await host.run(mount, { accept: "all" })).status !== 0) {
      return undefined;
    }

    const byMountpoint = noSpaceNeeded(mountpoints);
    const countedHardLinks = new Set<string>();
    for (const path of index.entries.keys()) {
      const stats = lstatSync(folder + path, { throwIfNoEntry: false });
      const target = mountpointOf(path, mountpoints);
      const needed = byMountpoint.get(target);
      // A hard link across two filesystems becomes a copy, so an inode counts once on each.
      const inodeKey = `${stats?.ino}${target}`;
      if (!stats || !needed || countedHardLinks.has(inodeKey)) {
        continue;
      }
      if (stats.nlink > 1) {
        countedHardLinks.add(inodeKey);
      }
      const bytes = stats.isFile() ? Math.min(stats.size, stats.blocks * STAT_BLOCK_BYTES) : 0;
      needed.least += bytes;
      needed.likely += footprint(bytes);
    }
    return byMountpoint;
  });
}

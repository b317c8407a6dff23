// The space that a squashfs needs. Its index counts holes and hard links in full: only the kernel's driver shows them.

import type { Host } from "../../system/exec/host.ts";
import { ToolError } from "../../system/exec/run.ts";
import { type MountSteps, mayMount, mountDetached } from "../../system/mount/detached-mount.ts";
import type { ImageIndex } from "../index/image-index.ts";
import { allocatedBytes, walkMounted } from "../mounted/tree.ts";
import { footprint, mountpointOf, noSpaceNeeded, type SpaceNeeded } from "../space.ts";

/** A `thorough` measurement mounts the image, where that is possible. Otherwise no space is certainly needed. */
export async function measureSquashfs(
  host: Host,
  mount: MountSteps,
  index: ImageIndex | undefined,
  mountpoints: readonly string[],
  thorough: boolean,
): Promise<Map<string, SpaceNeeded>> {
  if (thorough && index && mayMount()) {
    try {
      return await host.withCleanupScope(async () =>
        measureMounted(host, await mountDetached(host, mount), mountpoints),
      );
    } catch (error) {
      if (!(error instanceof ToolError)) {
        throw error;
      }
    }
  }
  const listed = index?.spaceNeeded(mountpoints) ?? [];
  return new Map([...listed].map(([target, { likely }]) => [target, { least: 0, likely }]));
}

async function measureMounted(
  host: Host,
  folder: string,
  mountpoints: readonly string[],
): Promise<Map<string, SpaceNeeded>> {
  const byMountpoint = noSpaceNeeded(mountpoints);
  const countedHardLinks = new Set<string>();
  for await (const [path, stats] of walkMounted(host, folder)) {
    const target = mountpointOf(Buffer.from(path, "latin1").toString(), mountpoints);
    const needed = byMountpoint.get(target);
    // A hard link across two filesystems becomes a copy, so an inode counts once on each.
    const inodeKey = `${stats.dev}:${stats.ino}${target}`;
    if (!needed || countedHardLinks.has(inodeKey)) {
      continue;
    }
    if (stats.nlink > 1) {
      countedHardLinks.add(inodeKey);
    }
    const bytes = allocatedBytes(stats);
    needed.least += bytes;
    needed.likely += footprint(bytes);
  }
  return byMountpoint;
}

import { readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { isBelow } from "../../core/paths.ts";
import { shownSource } from "../../net/options.ts";
import type { Recipe } from "../../recipe/recipe.ts";
import type { Destination, ImageSource, SecondRoot } from "../../sources/source.ts";
import { freeBytesInPool, thinPoolUnder } from "../../system/block/thin-pool.ts";
import type { Host } from "../../system/exec/host.ts";
import { LONG_TIMEOUT } from "../../system/exec/run.ts";
import { mountsWithin } from "../../system/mount/mounts.ts";
import { runStep } from "../steps.ts";
import {
  type MountedRoot,
  type MountedSystem,
  makeMountpoint,
  snapshotRoot,
  whileWritingBack,
} from "./mounting.ts";

/** What is left of a pool is for the initramfs, the later steps and the filesystems' own records. */
const POOL_SHARE = 0.9;

/** Whether the recipe says nothing of root B but where it is, as Albius's recipes do. */
export function isRootBOptional({ installation, postInstallation }: Recipe): boolean {
  return installation?.roots === undefined && postInstallation.every(({ root }) => root === "a");
}

/** Unpacks the image, and gives the roots that now hold a system. */
export async function fillRoots(
  host: Host,
  recipe: Recipe,
  source: ImageSource,
  system: MountedSystem,
  onProgress: Destination["onProgress"],
): Promise<MountedRoot[]> {
  const { a, b } = system;
  const mountpoints = system.shared.map(({ target }) => target);
  let filled = b ? [a, b] : [a];
  const shown = shownSource(recipe.installation?.source ?? "");
  const count = source.download ? 2 : 1;
  const step = (index: number, verb: string, action: () => Promise<void>): Promise<void> =>
    runStep(host, { phase: "unpack", name: `${verb} ${shown}`, index, count }, `${verb} ${shown}`, () =>
      whileWritingBack(host, action),
    );

  const prepare = async (root: MountedRoot): Promise<SecondRoot> => {
    const before = new Set(readdirSync(root.path));
    const abandon = async (): Promise<void> => {
      filled = [a];
      host.warn(`the image does not fit twice, so root B (${root.volume.device.path}) stays empty`);
      await removeAllBut(host, root.path, before);
    };
    for (const target of mountpoints.filter((path) => !mountpoints.some((other) => isBelow(path, other)))) {
      makeMountpoint(root.path, target);
    }
    return {
      root: root.path,
      budget: await budgetOf(host, a, root),
      abandon: isRootBOptional(recipe) ? abandon : undefined,
    };
  };
  const destination = { root: a.path, mountpoints, onProgress };
  const { download } = source;
  if (download) {
    await step(1, download.verb ?? "downloading", () => download.run(destination));
  }
  await step(count, "unpacking", async () =>
    source.unpack({ ...destination, secondRoot: b && !b.isSnapshot ? await prepare(b) : undefined }),
  );
  if (b?.isSnapshot) {
    await snapshotRoot(host, a, b);
  }
  return filled;
}

async function budgetOf(host: Host, a: MountedRoot, b: MountedRoot): Promise<number> {
  const pool = thinPoolUnder(b.volume.device);
  if (!pool) {
    return Number.POSITIVE_INFINITY;
  }
  const users = thinPoolUnder(a.volume.device)?.name === pool.name ? 2 : 1;
  return ((await freeBytesInPool(host, pool)) * POOL_SHARE) / users;
}

async function removeAllBut(host: Host, root: string, kept: ReadonlySet<string>): Promise<void> {
  if (mountsWithin(root).length !== 1) {
    throw new Error(`something else is mounted in ${root}`);
  }
  for (const name of readdirSync(root)) {
    if (!kept.has(name)) {
      rmSync(join(root, name), { recursive: true });
    }
  }
  // A thin pool gets its blocks back only once the deletions are on disk and trimmed.
  await host.run(["sync", "--file-system", root], { seconds: LONG_TIMEOUT });
  await host.run(["fstrim", root], { accept: "all", seconds: LONG_TIMEOUT });
}

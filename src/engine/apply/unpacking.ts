import { readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { isBelow } from "../../core/paths.ts";
import { displaySource } from "../../net/options.ts";
import type { Recipe } from "../../recipe/recipe.ts";
import type { Destination, ImageSource, SecondRoot } from "../../sources/source.ts";
import { freeBytesInPool, thinPoolUnder } from "../../system/block/thin-pool.ts";
import type { Host } from "../../system/exec/host.ts";
import { LONG_TIMEOUT_SECONDS } from "../../system/exec/run.ts";
import { mountsWithin } from "../../system/mount/mounts.ts";
import { runStep } from "../steps.ts";
import {
  type MountedRoot,
  type MountedSystem,
  makeMountpoint,
  snapshotRoot,
  whileWritingBack,
} from "./mounting.ts";

/** How much of a thin pool's free space the image may take. The rest is for the initramfs, later steps and metadata. */
const USABLE_POOL_FRACTION = 0.9;

/** Whether the install may leave root B empty: the recipe only says where it is, as Albius's recipes do. */
export function isRootBOptional({ installation, postInstallation }: Recipe): boolean {
  return installation?.roots === undefined && postInstallation.every(({ root }) => root === "a");
}

/** Unpacks the image, and returns the roots that now hold a system. */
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
  const shown = displaySource(recipe.installation?.source ?? "");
  const count = source.download ? 2 : 1;
  const runUnpackStep = (index: number, verb: string, action: () => Promise<void>): Promise<void> =>
    runStep(host, { phase: "unpack", name: `${verb} ${shown}`, index, count }, `${verb} ${shown}`, () =>
      whileWritingBack(host, action),
    );

  const prepareSecondRoot = async (root: MountedRoot): Promise<SecondRoot> => {
    const originalEntries = new Set(readdirSync(root.path));
    const abandon = async (): Promise<void> => {
      filled = [a];
      host.warn(`the image does not fit twice, so root B (${root.volume.device.path}) stays empty`);
      await removeAllBut(host, root.path, originalEntries);
    };
    const outermost = mountpoints.filter((path) => !mountpoints.some((other) => isBelow(path, other)));
    for (const target of outermost) {
      makeMountpoint(root.path, target);
    }
    return {
      root: root.path,
      budget: await byteBudgetOfRootB(host, a, root),
      abandon: isRootBOptional(recipe) ? abandon : undefined,
    };
  };

  const destination = { root: a.path, mountpoints, onProgress };
  const { download } = source;
  if (download) {
    await runUnpackStep(1, download.verb ?? "downloading", () => download.run(destination));
  }
  await runUnpackStep(count, "unpacking", async () => {
    const secondRoot = b && !b.isSnapshot ? await prepareSecondRoot(b) : undefined;
    await source.unpack({ ...destination, secondRoot });
  });
  if (b?.isSnapshot) {
    await snapshotRoot(host, a, b);
  }
  return filled;
}

async function byteBudgetOfRootB(host: Host, a: MountedRoot, b: MountedRoot): Promise<number> {
  const pool = thinPoolUnder(b.volume.device);
  if (!pool) {
    return Number.POSITIVE_INFINITY;
  }
  const rootsInPool = thinPoolUnder(a.volume.device)?.name === pool.name ? 2 : 1;
  return ((await freeBytesInPool(host, pool)) * USABLE_POOL_FRACTION) / rootsInPool;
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
  await host.run(["sync", "--file-system", root], { seconds: LONG_TIMEOUT_SECONDS });
  await host.run(["fstrim", root], { accept: "all", seconds: LONG_TIMEOUT_SECONDS });
}

import { InstallerError } from "../../core/errors.ts";
import { formatBytes } from "../../core/sizes.ts";
import { type Block, blockAndParents, innermost, isLogicalVolume } from "../../disk-model/model.ts";
import type { Recipe } from "../../recipe/recipe.ts";
import type { ImageSource, Measurement, SpaceNeeded } from "../../sources/source.ts";
import { isRootBOptional } from "../apply/unpacking.ts";
import type { PlannedMount } from "./mountpoints.ts";
import type { PlanProblems } from "./problems.ts";

/** What a filesystem's own records leave of a device, about. */
const USABLE = 0.92;

interface Shortage extends SpaceNeeded {
  readonly what: string;
  readonly where: string;
  readonly bytes: number;
  /** What the files of a kept filesystem take. The image may replace them, so they make nothing certain. */
  readonly used?: number;
}

/** Checks that the image fits: refuses where it certainly does not, and warns where it may not. False if root B stays empty. */
export async function planSpace(
  recipe: Recipe,
  source: ImageSource,
  all: readonly PlannedMount[],
  problems: PlanProblems,
): Promise<boolean> {
  const withoutB = all.filter(({ isRootB }) => !isRootB);
  const fillsB = recipe.installation?.roots !== "a" && withoutB.length < all.length;
  // A snapshot takes no room.
  const isSnapshot = ({ isRootB, block }: PlannedMount): boolean =>
    isRootB && withoutB.some((other) => other.target === "/" && other.block === block);
  const wanted = fillsB ? all.filter((mount) => !isSnapshot(mount)) : withoutB;
  const mountpoints = all.map(({ target }) => target).filter((target) => target !== "/");
  let measurement = await source.measure(mountpoints, false);
  if (shortages(measurement, wanted).length > 0) {
    measurement = await source.measure(mountpoints, true);
  }

  const isCertain = ({ least, bytes }: Shortage): boolean => least > bytes;
  const [forBoth, forA] = [shortages(measurement, wanted), shortages(measurement, withoutB)];
  const isOptional = isRootBOptional(recipe);
  const noRoomForB = isOptional && !forA.some(isCertain) ? forBoth.find(isCertain) : undefined;
  if (noRoomForB) {
    const { what, bytes, least, where } = noRoomForB;
    problems.warn(
      where,
      `the image does not fit twice, so root B stays empty: ${what} has ${formatBytes(bytes)}, and would need ${formatBytes(least)}`,
    );
  }
  const found = isOptional ? forA : forBoth;
  for (const shortage of found.some(isCertain) ? found.filter(isCertain) : found) {
    const { what, where, bytes, least, likely, used } = shortage;
    const has = `${what} has ${formatBytes(bytes)}${used ? `, of which ${formatBytes(used)} are in use` : ""}`;
    if (isCertain(shortage)) {
      problems.refuse(
        where,
        new InstallerError(
          "machine",
          `the image does not fit: ${has}, and needs at least ${formatBytes(least)}`,
        ),
      );
    } else {
      problems.warn(
        where,
        `the image may not fit: ${has}, and the estimate is ${formatBytes(likely / USABLE)}`,
      );
    }
  }
  return fillsB && !noRoomForB;
}

function shortages({ byMountpoint, least }: Measurement, mounts: readonly PlannedMount[]): Shortage[] {
  const demandOf = ({ target }: PlannedMount): SpaceNeeded =>
    byMountpoint.get(target) ?? { least: 0, likely: 0 };
  const sizeOf = ({ block }: PlannedMount): number => innermost(block)?.content?.bytes ?? block.bytes;
  const sum = (part: readonly PlannedMount[], amount: (mount: PlannedMount) => number): number =>
    part.reduce((total, mount) => total + amount(mount), 0);

  // Subvolumes share their filesystem's room.
  const beside = ({ block }: PlannedMount): PlannedMount[] => mounts.filter((other) => other.block === block);
  const onFilesystems = mounts
    .filter((mount) => beside(mount)[0] === mount)
    .map((mount) => ({
      least: sum(beside(mount), (other) => demandOf(other).least),
      likely: sum(beside(mount), (other) => demandOf(other).likely),
      what: `${mount.block.id} (${mount.target})`,
      where: mount.where,
      bytes: sizeOf(mount),
      used: innermost(mount.block)?.content?.usedBytes,
    }));
  const inPools = [...new Set(mounts.flatMap(({ block }) => poolUnder(block) ?? []))].map((pool) => {
    const users = mounts.filter(({ block }) => poolUnder(block) === pool);
    const demand = {
      least: sum(users, (mount) => demandOf(mount).least),
      likely: sum(users, (mount) => demandOf(mount).likely),
    };
    return {
      ...demand,
      what: `the thin pool ${pool.id}`,
      where: users.at(-1)?.where ?? "",
      bytes: pool.bytes,
    };
  });
  const found = [...onFilesystems, ...inPools].filter(
    ({ likely, bytes, used = 0 }: Shortage) => likely > 0 && likely > Math.min(bytes * USABLE, bytes - used),
  );
  if (found.some((shortage) => shortage.least > shortage.bytes)) {
    return found;
  }

  // Where it is not known what goes where, a root and all that it shares must still hold the whole.
  const shared = mounts.filter(({ target }) => target !== "/");
  const inAll = mounts
    .filter(({ target }) => target === "/")
    .map((root) => {
      const holders = [root, ...shared];
      const stores = new Set(holders.map(({ block }) => poolUnder(block) ?? block));
      const bytes = Math.min(
        sum(holders, sizeOf),
        [...stores].reduce((total, store) => total + store.bytes, 0),
      );
      const pool = poolUnder(root.block);
      const name = pool && pool.bytes < sizeOf(root) ? `the thin pool ${pool.id}` : `${root.block.id} (/)`;
      return {
        least,
        likely: least,
        what: `${name}${shared.length > 0 ? ", with the other mountpoints," : ""}`,
        where: root.where,
        bytes,
      };
    });
  return [...found, ...inAll.filter(({ bytes }) => least > bytes)];
}

function poolUnder(block: Block): Block | undefined {
  return blockAndParents(block).find(isLogicalVolume)?.pool;
}

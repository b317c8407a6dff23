import { statfsSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { asInstallerError, InstallerError, type Problem, throwIfAny } from "../../core/errors.ts";
import { formatBytes, MiB } from "../../core/sizes.ts";
import type { BlockDevice } from "../../system/block/device.ts";
import { freeBytesInPool, mappedBytes, thinPoolUnder } from "../../system/block/thin-pool.ts";
import type { Host } from "../../system/exec/host.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { bytesIn, syncFilesystem } from "../../system/files/trees.ts";
import type { Session } from "../system/session.ts";

/** A full pool hangs both roots, so an upgrade stops this far before. */
const POOL_RESERVE = 64 * MiB;
const POOL_WATCH_MS = 2000;

export function freeBytes(folder: string): number {
  const { bavail, bsize } = statfsSync(folder);
  return bavail * bsize;
}

export function usedBytes(folder: string): number {
  const { blocks, bfree, bsize } = statfsSync(folder);
  return (blocks - bfree) * bsize;
}

export interface Room {
  readonly what: string;
  readonly has: number;
  readonly needs: number;
}

/** What the future root holds now counts as free, since it is about to go. */
export async function roomForRoot(
  host: Host,
  name: string,
  root: RootFiles,
  device: BlockDevice,
  needs: number,
): Promise<Room[]> {
  const pool = thinPoolUnder(device);
  const own = { what: name, has: freeBytes(root.root) + usedBytes(root.root), needs };
  if (!pool) {
    return [own];
  }
  const has = (await freeBytesInPool(host, pool)) + (await mappedBytes(host, device)) - POOL_RESERVE;
  return [own, { what: `the thin pool ${pool.attribute("dm/name")?.replace(/-tpool$/, "")}`, has, needs }];
}

export function roomForKernel(
  init: RootFiles,
  labels: { volume: string; future: string },
  needs: number,
): Room {
  return {
    what: `the boot volume ${labels.volume}`,
    has: freeBytes(init.root) + bytesIn(init.locate(`/${labels.future}`)),
    needs,
  };
}

export function shortagesIn(rooms: readonly Room[]): Problem[] {
  return rooms
    .filter(({ has, needs }) => needs > has)
    .map(({ what, has, needs }) => ({
      category: "machine",
      message: `${what} has room for ${formatBytes(Math.max(0, Math.round(has)))}, and the new system needs ${formatBytes(Math.round(needs))} there`,
    }));
}

export function checkRoom(rooms: readonly Room[]): void {
  throwIfAny(shortagesIn(rooms));
}

/** A pool fills only as data is written back, and then hangs instead of failing. So `folder` is synced meanwhile. */
export async function watchingPool(
  { host, run }: Session,
  device: BlockDevice,
  folder: string,
  action: () => Promise<void>,
): Promise<void> {
  const pool = thinPoolUnder(device);
  const done = new AbortController();
  const watch = async (): Promise<void> => {
    while (await sleep(POOL_WATCH_MS, true, { signal: done.signal }).catch(() => false)) {
      await syncFilesystem(host, folder);
      if (pool && (await freeBytesInPool(host, pool)) < POOL_RESERVE) {
        throw new InstallerError("machine", "the thin pool is nearly full", {
          hint: "grow it with lvextend",
        });
      }
    }
  };
  const watching = watch().catch((error: unknown) => run.abort(asInstallerError(error)));
  await action().finally(() => {
    done.abort();
    return watching;
  });
}

// Mounts that are undone when the run, or the enclosing `withCleanupScope`, ends.

import { existsSync, mkdirSync, mkdtempSync, readdirSync, rmdirSync } from "node:fs";
import { join } from "node:path";
import { ignoring } from "../../core/errors.ts";
import type { Host } from "../exec/host.ts";
import { LONG_TIMEOUT_SECONDS } from "../exec/run.ts";
import { mountsWithin, unmountAll } from "./mounts.ts";

/** Runs `mount ...mountArgs folder`. A missing folder is created, and removed again after the unmount. */
export async function mountScoped(host: Host, mountArgs: readonly string[], folder: string): Promise<string> {
  const isNew = mkdirSync(folder, { recursive: true }) !== undefined;
  const before = new Set(mountsWithin(folder).map(({ id }) => id));
  host.cleanup.defer(`unmount ${folder}`, async () => {
    await unmountAll(host, () => mountsWithin(folder).filter(({ id }) => !before.has(id)));
    if (isNew) {
      removeIfUnused(folder);
    }
  });
  await host.run(["mount", "--make-private", ...mountArgs, folder], {
    name: `mounting ${folder}`,
    seconds: LONG_TIMEOUT_SECONDS,
  });
  return folder;
}

/** A bind mount that is not recursive, so `folder` shows `source` without what is mounted inside it. */
export function bindScoped(host: Host, source: string, folder: string): Promise<string> {
  return mountScoped(host, ["--bind", source], folder);
}

/**
 * mount's arguments for an overlay of `layers`, topmost first. With a `work` folder, the first layer is
 * the writable upper directory, and both are created. Without one, the overlay is read-only.
 */
export function overlayArguments(layers: readonly string[], work?: string): string[] {
  const [upper = "", ...lower] = layers;
  if (work) {
    for (const folder of [upper, work]) {
      mkdirSync(folder, { recursive: true, mode: 0o755 });
    }
  }
  const folders = work
    ? `lowerdir=${lower.join(":")},upperdir=${upper},workdir=${work}`
    : `ro,lowerdir=${layers.join(":")}`;
  // index and metacopy bind the upper directory to one lower directory, which an upgrade replaces.
  return ["-t", "overlay", "-o", `${folders},index=off,metacopy=off`, "overlay"];
}

/**
 * The name of each mount point in here starts with the ID of the process that made it. Planning mounts
 * without taking the machine's lock, so only that ID shows whether a mount is stale.
 */
const TEMPORARY_MOUNTS = "/run/installer/aside";

/** Mounts on a new temporary folder, and returns that folder. */
export function mountTemporarily(host: Host, mountArgs: readonly string[]): Promise<string> {
  mkdirSync(TEMPORARY_MOUNTS, { recursive: true });
  const folder = mkdtempSync(join(TEMPORARY_MOUNTS, `${process.pid}-`));
  host.cleanup.defer(`remove ${folder}`, () => rmdirSync(folder));
  return mountScoped(host, mountArgs, folder);
}

/** Removes the temporary mounts of runs that were killed. */
export async function unmountStaleTemporaryMounts(host: Host): Promise<void> {
  for (const name of ignoring(["ENOENT"], () => readdirSync(TEMPORARY_MOUNTS)) ?? []) {
    const ownerPid = Number.parseInt(name, 10);
    if (existsSync(`/proc/${ownerPid}`)) {
      continue;
    }
    const folder = join(TEMPORARY_MOUNTS, name);
    await unmountAll(host, () => mountsWithin(folder));
    removeIfUnused(folder);
  }
}

function removeIfUnused(folder: string): void {
  ignoring(["ENOENT", "ENOTEMPTY", "EBUSY"], () => rmdirSync(folder));
}

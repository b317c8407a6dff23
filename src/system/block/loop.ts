import { closeSync, existsSync, mkdirSync, openSync, rmSync, statSync, truncateSync } from "node:fs";
import { dirname } from "node:path";
import { InstallerError, reasonOf } from "../../core/errors.ts";
import { formatBytes } from "../../core/sizes.ts";
import { waitUntil } from "../../core/wait.ts";
import type { Extent } from "../../disk-model/table.ts";
import type { Host } from "../exec/host.ts";
import { BlockDevice } from "./device.ts";
import { releaseDevice } from "./holders.ts";

const DETACH_SECONDS = 30;

/** Makes a sparse image file, or grows a smaller one. An existing file is never cut. */
export function ensureImageFile(path: string, bytes: number): void {
  const existed = existsSync(path);
  try {
    mkdirSync(dirname(path), { recursive: true });
    closeSync(openSync(path, "a"));
    if (statSync(path).size < bytes) {
      truncateSync(path, bytes);
    }
  } catch (cause) {
    if (!existed && existsSync(path)) {
      rmSync(path);
    }
    throw new InstallerError(
      "machine",
      `cannot make ${path} ${formatBytes(bytes)} large: ${reasonOf(cause)}`,
    );
  }
}

/** The loop device that shows a whole image file, if it is attached. */
export async function findLoop(host: Host, image: string): Promise<BlockDevice | undefined> {
  const { stdout } = await host.run([
    "losetup",
    "--list",
    "--noheadings",
    "--output=NAME",
    "--associated",
    image,
  ]);
  return stdout
    .split("\n")
    .map((path) => BlockDevice.find(path.trim()))
    .find((loop) => loop?.attribute("loop/offset") === "0" && loop.attribute("loop/sizelimit") === "0");
}

/** Attaches an image file for this run. A loop device that already shows it is used, and left. */
export async function attachImage(
  host: Host,
  image: string,
  { readOnly = false } = {},
): Promise<BlockDevice> {
  const attached = await findLoop(host, image);
  if (attached && readOnly) {
    return attached;
  }
  const attach = ["losetup", "--find", "--show", "--partscan", ...(readOnly ? ["--read-only"] : []), image];
  // Not cancelled halfway, or the device would stay attached with nobody knowing its name.
  const path = attached?.path ?? (await host.uninterrupted(() => host.run(attach))).stdout;
  const loop = BlockDevice.at(path);
  const fd = openSync(path, "r");
  const backingFile = loop.attribute("loop/backing_file");
  host.cleanup.defer(`detach ${path}`, async () => {
    try {
      // udev may have activated volumes that it found in the file.
      if (!attached) {
        await releaseDevice(host, loop);
      }
    } finally {
      closeSync(fd);
    }
    if (attached) {
      return;
    }
    if (await waitUntil(DETACH_SECONDS, () => loop.attribute("loop/backing_file") !== backingFile)) {
      return;
    }
    throw new InstallerError("step", "something still has it open; it will go when that ends");
  });
  // Detaching a device that is open only marks it to go with its last user, which holds even if we are killed.
  await host.uninterrupted(() => host.run(["losetup", attached ? "--set-capacity" : "--detach", path]));
  return loop;
}

/** A read-only device for a part of a file or a disk, until the run ends. */
export async function attachRange(host: Host, path: string, { start, end }: Extent): Promise<BlockDevice> {
  const attach = [
    "losetup",
    "--find",
    "--show",
    "--read-only",
    `--offset=${start}`,
    `--sizelimit=${end - start}`,
    path,
  ];
  const loop = BlockDevice.at((await host.uninterrupted(() => host.run(attach))).stdout);
  const fd = openSync(loop.path, "r");
  host.cleanup.defer(`detach ${loop.path}`, () => closeSync(fd));
  await host.uninterrupted(() => host.run(["losetup", "--detach", loop.path]));
  return loop;
}

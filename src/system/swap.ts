import { readFileSync } from "node:fs";
import { ignoring } from "../core/errors.ts";
import { isBelow } from "../core/paths.ts";
import { BlockDevice } from "./block.ts";
import { type Host, LONG } from "./host.ts";
import { unescapeField } from "./mounts.ts";

/** The paths of the devices and files that the kernel swaps to. */
export function listSwaps(): string[] {
  const table = ignoring(["ENOENT"], () => readFileSync("/proc/swaps", "utf8")) ?? "";
  const [, ...rows] = table.trim().split("\n");
  return rows.map((row) => unescapeField(row.split(/\s/)[0] ?? ""));
}

export function isSwapping(device: BlockDevice): boolean {
  return listSwaps().some((path) => BlockDevice.find(path)?.name === device.name);
}

export async function stopSwap(host: Host, path: string): Promise<void> {
  await host.run(["swapoff", path], { seconds: LONG });
}

/** Swaps to a device until the run ends. */
export async function startSwap(host: Host, device: BlockDevice): Promise<void> {
  if (isSwapping(device)) return;
  host.cleanup.defer(`stop swapping to ${device.path}`, async () => {
    if (isSwapping(device)) await stopSwap(host, device.path);
  });
  await host.run(["swapon", device.path]);
}

export async function stopSwapFilesWithin(host: Host, folder: string): Promise<void> {
  for (const path of listSwaps())
    if (isBelow(path, folder) && !BlockDevice.find(path)) await stopSwap(host, path);
}

// The software RAID arrays that a new system must assemble when it boots.

import type { BlockDevice } from "../system/block/device.ts";
import { describeArray, isMdArray } from "../system/block/raid.ts";
import type { Host } from "../system/exec/host.ts";
import type { RootFiles } from "../system/files/root-files.ts";

/** Each array once, however many of the devices stand on it. */
export function describeArraysUnder(
  host: Host,
  devices: readonly BlockDevice[],
): Promise<{ uuid: string; line: string }[]> {
  const arrays = devices.flatMap(({ foundation }) => foundation.filter(isMdArray));
  const distinct = new Map(arrays.map((array) => [array.name, array]));
  return Promise.all([...distinct.values()].map((array) => describeArray(host, array)));
}

/** Lists the arrays in mdadm.conf, in place of the image's, which are those of the machine that built it. */
export async function writeMdadmConfig(
  host: Host,
  files: RootFiles,
  devices: readonly BlockDevice[],
): Promise<void> {
  const arrays = await describeArraysUnder(host, devices);
  if (arrays.length === 0) {
    return;
  }
  const path = files.exists("/etc/mdadm") ? "/etc/mdadm/mdadm.conf" : "/etc/mdadm.conf";
  files.editLines(path, (lines) => [
    ...lines.filter((line) => !line.startsWith("ARRAY")),
    ...arrays.map(({ line }) => line),
  ]);
}

import { rmSync } from "node:fs";
import { KiB } from "../../core/sizes.ts";
import { DATA_OFFSET } from "../../disk-model/arrays.ts";
import type { Host } from "../exec/host.ts";
import { BlockDevice } from "./device.ts";
import { releaseDevice } from "./holders.ts";
import { wipeSignatures } from "./signature.ts";
import { settleUdev } from "./udev.ts";

export const isMdArray = (device: BlockDevice): boolean => device.attribute("md/array_state") !== undefined;

/**
 * Creates /dev/md/NAME, and stops it when the run ends. With `metadataAtEnd`, each member of a mirror
 * starts with the array's data, so firmware can read it as a plain partition.
 */
export async function createRaid(
  host: Host,
  name: string,
  level: number,
  members: readonly BlockDevice[],
  metadataAtEnd: boolean,
): Promise<BlockDevice> {
  const path = `/dev/md/${name}`;
  for (const member of members) {
    // udev may have started an old array that the new partitions uncovered.
    await settleUdev(host);
    await releaseDevice(host, member);
    await wipeSignatures(host, member.path);
  }
  await settleUdev(host);

  host.cleanup.defer(`stop ${path}`, async () => {
    await settleUdev(host);
    for (const member of members.filter(({ holders }) => holders.some(isMdArray))) {
      await releaseDevice(host, member);
    }
    if (!BlockDevice.find(path)) {
      rmSync(path, { force: true });
    }
  });

  const create = [
    "mdadm",
    "--create",
    path,
    "--run",
    `--name=${name}`,
    "--homehost=any",
    `--level=${level}`,
    `--raid-devices=${members.length}`,
    ...(metadataAtEnd ? ["--metadata=1.0"] : ["--metadata=1.2", `--data-offset=${DATA_OFFSET / KiB}K`]),
    // The initial sync is not needed: no block is read before it has been written to all copies.
    ...(level === 0 ? [] : ["--assume-clean"]),
    ...members.map((member) => member.path),
  ];
  await host.run(create, { outlivesUs: true });
  await settleUdev(host);

  // The new array may show the content of an old one on the same devices, which udev may have activated.
  const array = BlockDevice.at(path);
  await releaseDevice(host, array);
  await wipeSignatures(host, array.path);
  return array;
}

/** Returns an array's UUID, and its line for mdadm.conf. */
export async function describeArray(host: Host, array: BlockDevice): Promise<{ uuid: string; line: string }> {
  const { stdout } = await host.run(["mdadm", "--detail", "--export", array.path]);
  const field = (key: string): string | undefined =>
    new RegExp(`^MD_${key}=([\\w.:-]+)$`, "m").exec(stdout)?.[1];
  const uuid = field("UUID") ?? "";
  // MD_NAME may start with "homehost:".
  const name = field("DEVNAME") ?? field("NAME")?.replace(/.*:/, "");
  const path = name ? `/dev/md/${name}` : array.path;
  return { uuid, line: `ARRAY ${path} metadata=${field("METADATA")} UUID=${uuid}` };
}

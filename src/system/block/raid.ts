import { rmSync } from "node:fs";
import { KiB } from "../../core/sizes.ts";
import { DATA_OFFSET } from "../../disk-model/arrays.ts";
import type { Host } from "../exec/host.ts";
import { BlockDevice } from "./device.ts";
import { releaseDevice } from "./holders.ts";
import { wipeSignatures } from "./signature.ts";
import { settleUdev } from "./udev.ts";

export const isArray = (device: BlockDevice): boolean => device.attribute("md/array_state") !== undefined;

/** Makes /dev/md/NAME, which runs until the install ends. With `isAtEnd`, each member begins like the array, as firmware needs. */
export async function createRaid(
  host: Host,
  name: string,
  level: number,
  members: readonly BlockDevice[],
  isAtEnd: boolean,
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
    for (const member of members.filter(({ holders }) => holders.some(isArray))) {
      await releaseDevice(host, member);
    }
    if (!BlockDevice.find(path)) {
      rmSync(path, { force: true });
    }
  });
  await host.run(
    [
      ...[
        "mdadm",
        "--create",
        path,
        "--run",
        `--name=${name}`,
        "--homehost=any",
        `--level=${level}`,
        `--raid-devices=${members.length}`,
      ],
      ...(isAtEnd ? ["--metadata=1.0"] : ["--metadata=1.2", `--data-offset=${DATA_OFFSET / KiB}K`]),
      // No block is read before it is written to all copies, so the mirror is whole at once.
      ...(level === 0 ? [] : ["--assume-clean"]),
      ...members.map((member) => member.path),
    ],
    { outlivesUs: true },
  );
  await settleUdev(host);
  const array = BlockDevice.at(path);
  await releaseDevice(host, array);
  await wipeSignatures(host, array.path);
  return array;
}

export async function describeArray(host: Host, array: BlockDevice): Promise<{ uuid: string; line: string }> {
  const { stdout } = await host.run(["mdadm", "--detail", "--export", array.path]);
  const field = (key: string): string | undefined =>
    new RegExp(`^MD_${key}=([\\w.:-]+)$`, "m").exec(stdout)?.[1];
  const [uuid = "", name = field("NAME")?.replace(/.*:/, "")] = [field("UUID"), field("DEVNAME")];
  return {
    uuid,
    line: `ARRAY ${name ? `/dev/md/${name}` : array.path} metadata=${field("METADATA")} UUID=${uuid}`,
  };
}

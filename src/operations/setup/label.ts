import { PHYSICAL_VOLUME } from "../../disk-model/model.ts";
import { createTable } from "../../disk-model/partitioning.ts";

import { BlockDevice } from "../../system/block/device.ts";
import { releaseDevice } from "../../system/block/holders.ts";
import { lvmReport } from "../../system/block/lvm.ts";
import { readSignature, wipeSignatures } from "../../system/block/signature.ts";
import { hasTool } from "../../system/exec/tools.ts";
import { defineSetupOperation, type SetupContext } from "../operation.ts";

export const label = defineSetupOperation({
  name: "label",
  description:
    "Writes a new, empty partition table. First it releases all that uses the disk (swap, mounts, LUKS, " +
    "logical volumes) and removes the volume groups and physical volumes on it.",
  parameters: {
    type: "object",
    properties: {
      type: { type: "string", enum: ["gpt", "msdos", "mbr"], description: "`mbr` is `msdos`." },
    },
    required: ["type"],
    additionalProperties: false,
  },
  tools: () => ["parted", "sfdisk", "partx", "wipefs"],
  effects: () => ({ makes: [{ kind: "partition-table" }] }),
  plan({ type }, context) {
    createTable(context.layout, context.disk(), type === "gpt" ? "gpt" : "msdos");
  },
  async apply({ type }, context) {
    const { host } = context;
    const partitioner = await context.partitioner();
    const { disk } = partitioner;
    const physicalVolumes: BlockDevice[] = [];
    for (const device of [...disk.partitions, disk]) {
      if ((await readSignature(host, device.path))?.type === PHYSICAL_VOLUME) {
        physicalVolumes.push(device);
      }
    }
    const spanning = physicalVolumes.length > 0 && hasTool("lvm") ? await spanningGroups(disk, context) : [];

    await releaseDevice(host, disk);
    // A group that lies on this disk alone ends with its PVs' signatures.
    for (const group of spanning) {
      await context.lvm.run("vgremove", "--force", `--select=vg_uuid=${group}`);
    }
    for (const device of new Set([...physicalVolumes, disk])) {
      await wipeSignatures(host, device.path);
    }
    await partitioner.createTable(type === "gpt" ? "gpt" : "msdos");
  },
});

/** The UUIDs of the volume groups that lie both on this disk and on another. */
async function spanningGroups(disk: BlockDevice, context: SetupContext): Promise<string[]> {
  const members = (await lvmReport(context.host, "pvs", ["pv_name", "vg_uuid"])).flatMap((row) => {
    const home = BlockDevice.find(row.pv_name)?.disk;
    return home && row.vg_uuid !== "" ? [{ ...row, home }] : [];
  });
  const here = new Set(members.filter(({ home }) => home.name === disk.name).map(({ vg_uuid }) => vg_uuid));
  const elsewhere = members.filter(({ home, vg_uuid }) => here.has(vg_uuid) && home.name !== disk.name);
  return [...new Set(elsewhere.map(({ vg_uuid }) => vg_uuid))];
}

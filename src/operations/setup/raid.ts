import { InstallerError } from "../../core/errors.ts";
import { createArray, sharesADisk } from "../../disk-model/arrays.ts";
import type { Layout } from "../../disk-model/layout.ts";
import type { Disk } from "../../disk-model/model.ts";
import { BlockDevice } from "../../system/block/device.ts";
import { createRaid } from "../../system/block/raid.ts";
import { defineSetupOperation } from "../operation.ts";
import { device, filesystemOrNone, label, secret } from "../parameters.ts";
import {
  checkContents,
  filesystemOf,
  planContents,
  secondsForContents,
  toolsForContents,
  writeContents,
} from "./contents.ts";

export const raidCreate = defineSetupOperation({
  name: "raid-create",
  description:
    "Makes the software RAID array `/dev/md/<name>` with mdadm, and its filesystem. It is written to the new " +
    "system's `mdadm.conf`. A mirror with FAT keeps its metadata at the end, so that it can be the ESP of a " +
    "`removable` loader. For BIOS, give each disk a `grub-install` step.",
  ignoresDisk: true,
  parameters: {
    type: "object",
    properties: {
      name: {
        type: "string",
        title: "up to 24 letters, digits and `_-`, starting with a letter",
        pattern: "^[A-Za-z][A-Za-z0-9_-]{0,23}$",
        description: "The array's name.",
      },
      level: { type: "integer", enum: [0, 1, 10], description: "0 stripes, 1 mirrors, and 10 does both." },
      devices: {
        type: "array",
        items: device,
        minItems: 2,
        description: "Its partitions or disks, of which each gives up 16 MiB.",
      },
      filesystem: { ...filesystemOrNone, description: "By default `none`, as for `pvcreate`." },
      label,
      password: { ...secret, description: "With a passphrase, the array is encrypted with LUKS2." },
    },
    required: ["name", "level", "devices"],
    additionalProperties: false,
  },
  check: checkContents,
  tools: (params) => ["mdadm", ...toolsForContents(params)],
  seconds: (params) => 1 + secondsForContents(params),
  effects: ({ name, devices }) => ({
    makes: [{ kind: "array", name }],
    consumes: devices.map((device) => ({ device })),
  }),
  plan(params, context) {
    const { layout } = context;
    checkNameIsFree(layout, params.name);
    context.needs("md");
    const array = createArray(layout, params.name, params.level, params.devices.map(context.block));
    if (params.level !== 0 && sharesADisk(array)) {
      context.warn("two of its devices are on one disk, so it does not outlive that disk");
    }
    planContents(context, array, params);
  },
  async apply(params, context) {
    const members = [];
    for (const reference of params.devices) {
      members.push(await context.device(reference));
    }
    // Firmware knows no RAID, but can read a member of a mirror whose filesystem starts at the member's start.
    const metadataAtEnd =
      params.level === 1 && !params.password && filesystemOf(params)?.firmwareCanRead === true;
    const array = await createRaid(context.host, params.name, params.level, members, metadataAtEnd);
    await writeContents(context.host, array, params);
  },
});

/** An existing array of this name is no obstacle if it lies only on disks that the recipe's steps work on. */
function checkNameIsFree(layout: Layout, name: string): void {
  const existing = BlockDevice.find(`/dev/md/${name}`);
  const targets = layout.disks.filter(({ isTarget }) => isTarget);
  const foreign = existing?.members.find((member) => !targets.some((disk) => isSameDisk(disk, member.disk)));
  if (foreign) {
    throw new InstallerError("machine", `there is already an array /dev/md/${name}, on ${foreign.path}`, {
      hint: "choose another name",
    });
  }
}

function isSameDisk({ id, image }: Disk, device: BlockDevice): boolean {
  if (id === device.path) {
    return true;
  }
  if (!image) {
    return false;
  }
  // The recipe's path of an image may be relative, so only the file's name is compared.
  const fileName = image.replace(/.*\//, "/");
  return device.attribute("loop/backing_file")?.endsWith(fileName) === true;
}

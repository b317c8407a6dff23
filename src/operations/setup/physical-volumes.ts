import { toBytes } from "../../core/sizes.ts";
import { createPhysicalVolume, removePhysicalVolume, resizePhysicalVolume } from "../../disk-model/groups.ts";
import { forLvm, PHYSICAL_VOLUME } from "../../disk-model/model.ts";
import type { BlockDevice } from "../../system/block/device.ts";
import { releaseDevice } from "../../system/block/holders.ts";
import { findUnlocked } from "../../system/block/luks.ts";
import { lvmSize } from "../../system/block/lvm.ts";
import { readSignature, wipeSignatures } from "../../system/block/signature.ts";
import type { Host } from "../../system/exec/host.ts";
import { ToolError } from "../../system/exec/run.ts";
import { type Context, defineSetupOperation } from "../operation.ts";
import { device, size } from "../parameters.ts";
import { madeBy } from "../planning.ts";

const oneDevice = {
  type: "object",
  properties: {
    device: {
      ...device,
      description:
        "The partition, disk or array. Of an open LUKS volume without a filesystem, its inside is meant.",
    },
  },
  required: ["device"],
  additionalProperties: false,
} as const;

export const pvcreate = defineSetupOperation({
  name: "pvcreate",
  description: "Makes a device an LVM physical volume. One that belongs to a volume group is refused.",
  ignoresDisk: true,
  parameters: oneDevice,
  tools: () => ["lvm", "wipefs"],
  effects: ({ device }) => ({ makes: [{ kind: "physical-volume", device }], consumes: [{ device }] }),
  plan({ device }, { layout, block, later, skip }) {
    const group = forLvm(block(device)).physicalVolume?.group;
    const consumed = later.flatMap(({ effects }) => effects.consumes);
    const isAddedToItsGroup =
      group && consumed.some((other) => other.device === device && other.joins === group.name);
    if (isAddedToItsGroup && !forLvm(block(device)).isNew) {
      return skip(`${device} is in ${group?.name} already`);
    }
    layout.made.push(createPhysicalVolume(layout, forLvm(block(device))));
  },
  async apply(params, context) {
    const { host, lvm } = context;
    const target = await lvmDevice(params.device, context);
    await prepareForLvm(host, target);
    await lvm.run("pvcreate", target.path);
    lvm.created.add(target.path);
  },
});

export const pvresize = defineSetupOperation({
  name: "pvresize",
  description: "Resizes a physical volume.",
  ignoresDisk: true,
  parameters: {
    ...oneDevice,
    properties: {
      ...oneDevice.properties,
      size: { ...size, description: "The new size. Without it, the whole device." },
    },
  },
  tools: () => ["lvm"],
  plan({ device, size }, { layout, block }) {
    resizePhysicalVolume(layout, forLvm(block(device)), size === undefined ? undefined : toBytes(size));
  },
  async apply(params, context) {
    const { lvm } = context;
    const size =
      params.size === undefined ? [] : [`--setphysicalvolumesize=${lvmSize(toBytes(params.size))}`];
    await lvm
      .run("pvresize", ...size, (await lvmDevice(params.device, context)).path)
      .catch((error: unknown) => {
        // It also fails, with its work done, when any other group on the machine lacks a device.
        if (!(error instanceof ToolError && error.result.stdout.includes(" 1 physical volume(s) resized"))) {
          throw error;
        }
      });
  },
});

export const pvremove = defineSetupOperation({
  name: "pvremove",
  description: "Removes the LVM label from a physical volume that belongs to no volume group.",
  ignoresDisk: true,
  parameters: oneDevice,
  tools: () => ["lvm"],
  effects: ({ device }) => ({ removes: [{ kind: "physical-volume", device }] }),
  plan({ device }, context) {
    const isRemade = madeBy(context.later, "physical-volume").some((made) => made.device === device);
    if (
      (isRemade || context.isRerun) &&
      context.isAbsent(() => forLvm(context.block(device)).physicalVolume)
    ) {
      return context.skip(`the physical volume ${device} is gone already`);
    }
    removePhysicalVolume(context.layout, forLvm(context.block(device)));
  },
  async apply(params, context) {
    const { lvm } = context;
    await lvm.run("pvremove", (await lvmDevice(params.device, context)).path);
  },
});

/** Frees and wipes a device that is to become a physical volume. One that is already is left to LVM. */
export async function prepareForLvm(host: Host, device: BlockDevice): Promise<void> {
  const signature = await readSignature(host, device.path);
  if (!signature || signature.type === PHYSICAL_VOLUME) {
    return;
  }
  await releaseDevice(host, device);
  await wipeSignatures(host, device.path);
}

/** The inside of an open LUKS volume, unless that holds a filesystem. */
export async function lvmDevice(reference: string, context: Context): Promise<BlockDevice> {
  const outer = await context.device(reference);
  const inner = findUnlocked(outer);
  const type = inner && (await readSignature(context.host, inner.path))?.type;
  return inner && (type === undefined || type === PHYSICAL_VOLUME) ? inner : outer;
}

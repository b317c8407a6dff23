import { toBytes } from "../../core/sizes.ts";
import { createPhysicalVolume, removePhysicalVolume, resizePhysicalVolume } from "../../disk-model/groups.ts";
import { lvmDeviceOf, PHYSICAL_VOLUME } from "../../disk-model/model.ts";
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

const deviceParameters = {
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
  parameters: deviceParameters,
  tools: () => ["lvm", "wipefs"],
  effects: ({ device }) => ({ makes: [{ kind: "physical-volume", device }], consumes: [{ device }] }),
  plan({ device }, { layout, block, later, skip }) {
    const target = lvmDeviceOf(block(device));
    const group = target.physicalVolume?.group;
    // After an earlier run, the device is in the group to which a later step adds it.
    const consumed = later.flatMap(({ effects }) => effects.consumes);
    const joinsSameGroupLater =
      group && consumed.some((use) => use.device === device && use.joins === group.name);
    if (joinsSameGroupLater && !target.isNew) {
      return skip(`${device} is in ${group.name} already`);
    }
    layout.made.push(createPhysicalVolume(layout, target));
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
    ...deviceParameters,
    properties: {
      ...deviceParameters.properties,
      size: { ...size, description: "The new size. Without it, the whole device." },
    },
  },
  tools: () => ["lvm"],
  plan({ device, size }, { layout, block }) {
    resizePhysicalVolume(layout, lvmDeviceOf(block(device)), size === undefined ? undefined : toBytes(size));
  },
  async apply(params, context) {
    const sizeOption =
      params.size === undefined ? [] : [`--setphysicalvolumesize=${lvmSize(toBytes(params.size))}`];
    const target = await lvmDevice(params.device, context);
    try {
      await context.lvm.run("pvresize", ...sizeOption, target.path);
    } catch (error) {
      // pvresize also fails, with its work done, when any other group on the machine lacks a device.
      const wasResized =
        error instanceof ToolError && error.result.stdout.includes(" 1 physical volume(s) resized");
      if (!wasResized) {
        throw error;
      }
    }
  },
});

export const pvremove = defineSetupOperation({
  name: "pvremove",
  description: "Removes the LVM label from a physical volume that belongs to no volume group.",
  ignoresDisk: true,
  parameters: deviceParameters,
  tools: () => ["lvm"],
  effects: ({ device }) => ({ removes: [{ kind: "physical-volume", device }] }),
  plan({ device }, context) {
    const isMadeAgainLater = madeBy(context.later, "physical-volume").some((made) => made.device === device);
    if (
      (isMadeAgainLater || context.isRerun) &&
      context.isAbsent(() => lvmDeviceOf(context.block(device)).physicalVolume)
    ) {
      return context.skip(`the physical volume ${device} is gone already`);
    }
    removePhysicalVolume(context.layout, lvmDeviceOf(context.block(device)));
  },
  async apply(params, context) {
    const { lvm } = context;
    await lvm.run("pvremove", (await lvmDevice(params.device, context)).path);
  },
});

/** Frees and wipes a device that is to become a physical volume. An existing physical volume is left for LVM to judge. */
export async function prepareForLvm(host: Host, device: BlockDevice): Promise<void> {
  const signature = await readSignature(host, device.path);
  if (!signature || signature.type === PHYSICAL_VOLUME) {
    return;
  }
  await releaseDevice(host, device);
  await wipeSignatures(host, device.path);
}

/** Returns the device that LVM is to use: the one named, or the inside of an open LUKS volume without a filesystem. */
export async function lvmDevice(reference: string, context: Context): Promise<BlockDevice> {
  const outer = await context.device(reference);
  const inner = findUnlocked(outer);
  if (!inner) {
    return outer;
  }
  const type = (await readSignature(context.host, inner.path))?.type;
  return type === undefined || type === PHYSICAL_VOLUME ? inner : outer;
}

import { InstallerError } from "../../core/errors.ts";
import { formatMiB, toBytes } from "../../core/sizes.ts";
import { releaseDevice } from "../../system/holders.ts";
import { lvmSize } from "../../system/lvm.ts";
import { PHYSICAL_VOLUME, readSignature, wipeSignatures } from "../../system/signature.ts";
import { defineSetupOperation } from "../operation.ts";
import { device, size } from "../parameters.ts";

const oneDevice = {
  type: "object",
  properties: { device: { ...device, description: "The partition or disk." } },
  required: ["device"],
  additionalProperties: false,
} as const;

export const pvcreate = defineSetupOperation({
  name: "pvcreate",
  description: "Makes a device an LVM physical volume. One that belongs to a volume group is refused.",
  ignoresDisk: true,
  parameters: oneDevice,
  tools: () => ["lvm", "wipefs"],
  async apply(params, { host, lvm, device }) {
    const target = await device(params.device);
    const signature = await readSignature(host, target.path);
    // An existing PV is left to LVM, which knows whether a group needs it.
    if (signature && signature.type !== PHYSICAL_VOLUME) {
      await releaseDevice(host, target);
      await wipeSignatures(host, target.path);
    }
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
  async apply(params, { lvm, device }) {
    const target = await device(params.device);
    if (params.size === undefined) return lvm.run("pvresize", target.path);
    const bytes = toBytes(params.size);
    if (bytes > target.bytes) {
      throw new InstallerError(
        "recipe",
        `${formatMiB(bytes)} is more than the ${formatMiB(target.bytes)} of ${target.path}`,
      );
    }
    await lvm.run("pvresize", `--setphysicalvolumesize=${lvmSize(bytes)}`, target.path);
  },
});

export const pvremove = defineSetupOperation({
  name: "pvremove",
  description: "Removes the LVM label from a physical volume that belongs to no volume group.",
  ignoresDisk: true,
  parameters: oneDevice,
  tools: () => ["lvm"],
  async apply(params, { lvm, device }) {
    await lvm.run("pvremove", (await device(params.device)).path);
  },
});

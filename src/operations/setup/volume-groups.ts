import { InstallerError } from "../../core/errors.ts";
import { releaseDevice } from "../../system/holders.ts";
import { lvmReport } from "../../system/lvm.ts";
import { type Context, defineSetupOperation } from "../operation.ts";
import { device, lvmName } from "../parameters.ts";

const name = { ...lvmName, description: "The volume group." } as const;

const groupAndDevices = {
  type: "object",
  properties: {
    name,
    devices: { type: "array", items: device, minItems: 1, description: "The physical volumes." },
  },
  required: ["name", "devices"],
  additionalProperties: false,
} as const;

export const vgcreate = defineSetupOperation({
  name: "vgcreate",
  description: "Makes a volume group.",
  ignoresDisk: true,
  parameters: {
    type: "object",
    properties: {
      name,
      devices: {
        type: "array",
        items: device,
        description: "Its physical volumes. Without any, those that earlier steps made and no group has.",
      },
    },
    required: ["name"],
    additionalProperties: false,
  },
  tools: () => ["lvm"],
  async apply({ name, devices = [] }, context) {
    const paths = devices.length > 0 ? await pathsOf(devices, context) : await unusedVolumes(context);
    await context.lvm.run("vgcreate", name, ...paths);
  },
});

export const vgrename = defineSetupOperation({
  name: "vgrename",
  description: "Renames a volume group.",
  ignoresDisk: true,
  parameters: {
    type: "object",
    properties: { old: name, new: { ...lvmName, description: "Its new name." } },
    required: ["old", "new"],
    additionalProperties: false,
  },
  tools: () => ["lvm"],
  async apply(params, { lvm }) {
    lvm.watch(params.new);
    await lvm.run("vgrename", params.old, params.new);
  },
});

export const vgextend = defineSetupOperation({
  name: "vgextend",
  description: "Adds physical volumes to a volume group.",
  ignoresDisk: true,
  parameters: groupAndDevices,
  tools: () => ["lvm"],
  async apply({ name, devices }, context) {
    await context.lvm.run("vgextend", name, ...(await pathsOf(devices, context)));
  },
});

export const vgreduce = defineSetupOperation({
  name: "vgreduce",
  description: "Takes unused physical volumes out of a volume group.",
  ignoresDisk: true,
  parameters: groupAndDevices,
  tools: () => ["lvm"],
  async apply({ name, devices }, context) {
    await context.lvm.run("vgreduce", name, ...(await pathsOf(devices, context)));
  },
});

export const vgremove = defineSetupOperation({
  name: "vgremove",
  description: "Removes a volume group with its logical volumes, after releasing all that uses them.",
  ignoresDisk: true,
  parameters: { type: "object", properties: { name }, required: ["name"], additionalProperties: false },
  tools: () => ["lvm"],
  async apply({ name }, { host, lvm }) {
    for (const volume of await lvm.activeDevices(name)) await releaseDevice(host, volume);
    await lvm.run("vgremove", "--force", name);
  },
});

async function pathsOf(references: readonly string[], context: Context): Promise<string[]> {
  const paths: string[] = [];
  for (const reference of references) paths.push((await context.device(reference)).path);
  return paths;
}

async function unusedVolumes({ host, lvm }: Context): Promise<string[]> {
  const unused = (await lvmReport(host, "pvs", ["pv_name", "vg_name"]))
    .filter(({ pv_name, vg_name }) => vg_name === "" && lvm.created.has(pv_name))
    .map(({ pv_name }) => pv_name);
  if (unused.length > 0) return unused;
  throw new InstallerError(
    "recipe",
    "no devices are given, and no earlier step made a physical volume that is free",
  );
}

import { InstallerError } from "../../core/errors.ts";
import { entryOf } from "../../layout/table.ts";
import { releaseDevice } from "../../system/holders.ts";
import { defineSetupOperation } from "../operation.ts";
import { partitionNumber, text } from "../parameters.ts";

export const partitionName = {
  ...text,
  title: "one line of text, 36 characters at most",
  maxLength: 36,
} as const;

const FLAGS = [
  "atvrecv",
  "bios_grub",
  "bls_boot",
  "boot",
  "chromeos_kernel",
  "diag",
  "esp",
  "hidden",
  "hp-service",
  "irst",
  "lba",
  "legacy_boot",
  "linux-home",
  "lvm",
  "msftdata",
  "msftres",
  "no_automount",
  "palo",
  "prep",
  "raid",
  "root",
  "swap",
] as const;

export const rm = defineSetupOperation({
  name: "rm",
  description: "Deletes a partition, after releasing all that uses it.",
  parameters: {
    type: "object",
    properties: { number: partitionNumber },
    required: ["number"],
    additionalProperties: false,
  },
  tools: () => ["parted", "sfdisk"],
  async apply({ number }, context) {
    const partitioner = await context.partitioner();
    entryOf((await partitioner.table()).partitions, number);
    const partition = partitioner.disk.partition(number);
    if (partition) await releaseDevice(context.host, partition);
    await partitioner.remove(number);
  },
});

export const namepart = defineSetupOperation({
  name: "namepart",
  description: "Sets the name of a `gpt` partition. The filesystem's label stays.",
  parameters: {
    type: "object",
    properties: { number: partitionNumber, name: { ...partitionName, description: "The new name." } },
    required: ["number", "name"],
    additionalProperties: false,
  },
  tools: () => ["sfdisk"],
  async apply({ number, name }, context) {
    const partitioner = await context.partitioner();
    const table = await partitioner.table();
    entryOf(table.partitions, number);
    if (table.type !== "gpt")
      throw new InstallerError("recipe", "partitions in an msdos table have no names");
    await partitioner.setName(number, name);
  },
});

export const setflag = defineSetupOperation({
  name: "setflag",
  description: "Sets or clears one of parted's partition flags.",
  parameters: {
    type: "object",
    properties: {
      number: partitionNumber,
      flag: { type: "string", enum: FLAGS, description: "The flag." },
      state: { type: "boolean", description: "Whether it is set." },
    },
    required: ["number", "flag", "state"],
    additionalProperties: false,
  },
  tools: () => ["parted", "sfdisk"],
  async apply({ number, flag, state }, context) {
    const partitioner = await context.partitioner();
    entryOf((await partitioner.table()).partitions, number);
    await partitioner.setFlag(number, flag, state);
  },
});

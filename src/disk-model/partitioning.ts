// Simulates parted's commands on the model.

import { asInstallerError, InstallerError } from "../core/errors.ts";
import { formatMiB } from "../core/sizes.ts";
import { usedBytes } from "./extents.ts";
import type { Layout } from "./layout.ts";
import { NotFoundError } from "./missing.ts";
import type { Disk, Partition, PartitionTable } from "./model.ts";
import {
  affectedByRemoval,
  checkPlacement,
  entryOf,
  extentFor,
  type Position,
  resizedExtent,
  usableRange,
} from "./table.ts";

const COMMON_FLAGS = [
  "bls_boot",
  "boot",
  "diag",
  "esp",
  "hidden",
  "irst",
  "lvm",
  "msftres",
  "prep",
  "raid",
  "swap",
] as const;

/** The flags that parted accepts for each type of table. */
export const FLAGS = {
  gpt: [
    ...COMMON_FLAGS,
    "atvrecv",
    "bios_grub",
    "chromeos_kernel",
    "hp-service",
    "legacy_boot",
    "linux-home",
    "msftdata",
    "no_automount",
  ],
  msdos: [...COMMON_FLAGS, "lba", "palo"],
} as const;

/**
 * These flags are independent bits. Every other flag sets the partition type, and so replaces the
 * previous one.
 */
const ATTRIBUTE_FLAGS = ["hidden", "legacy_boot", "no_automount", "lba"];

export function tableOf(disk: Disk): PartitionTable {
  if (disk.table) {
    return disk.table;
  }
  throw new NotFoundError("recipe", `${disk.id} has no gpt or msdos partition table`, {
    hint: 'begin with a "label" step',
  });
}

/** Finds a partition that can hold content, so not an extended one. */
export function partitionOf(disk: Disk, number: number): Partition {
  const partition = entryOf(tableOf(disk).partitions, number);
  if (partition.extended) {
    throw new InstallerError("recipe", `partition ${number} is an extended one, and holds only partitions`);
  }
  return partition;
}

export function createTable(layout: Layout, disk: Disk, type: PartitionTable["type"]): void {
  for (const block of [disk, ...(disk.table?.partitions ?? [])]) {
    const group = block.physicalVolume?.group;
    if (group) {
      layout.guardNeighbours(group, block);
      layout.removeGroup(group);
    }
  }
  layout.erase(disk);

  const { sectorSize, bytes } = disk;
  const usable = usableRange(type, bytes, sectorSize);
  if (usable.end <= usable.start) {
    throw new InstallerError("machine", `${disk.id} is too small for a partition table`);
  }
  disk.table = { type, sectorSize, usable, slots: type === "gpt" ? 128 : 4, partitions: [], isNew: true };
}

export function addPartition(
  layout: Layout,
  disk: Disk,
  name: string,
  start: number,
  end: Position,
): Partition {
  const table = tableOf(disk);
  const number = firstFreeNumber(disk, table);
  const extent = extentFor(table, start, end);
  try {
    checkPlacement(table, extent, table.partitions);
  } catch (error) {
    // A misplaced partition is added all the same, so that later steps can be checked. An empty one is not.
    if (extent.end <= extent.start) {
      throw error;
    }
    layout.faults.push(asInstallerError(error));
  }

  const partition: Partition = {
    ...extent,
    id: `${disk.partitionPrefix}${number}`,
    bytes: extent.end - extent.start,
    sectorSize: disk.sectorSize,
    above: [],
    isNew: true,
    disk,
    number,
    name: table.type === "gpt" ? name : "",
    extended: false,
  };
  table.partitions.push(partition);
  return partition;
}

function firstFreeNumber(disk: Disk, table: PartitionTable): number {
  let number = 1;
  while (table.partitions.some((other) => other.number === number)) {
    number++;
  }
  if (number > table.slots) {
    throw new InstallerError(
      "recipe",
      `the ${table.type} table of ${disk.id} is full, with ${table.slots} partitions`,
      { hint: table.type === "msdos" ? "a gpt table holds 128" : undefined },
    );
  }
  return number;
}

/** Returns how many logical partitions are renumbered. */
export function removePartition(layout: Layout, disk: Disk, number: number): number {
  const table = tableOf(disk);
  const partition = entryOf(table.partitions, number);
  const affected = affectedByRemoval<Partition>(table, partition);
  const removed = partition.extended ? affected : [partition];
  const renumbered = affected.filter((entry) => !removed.includes(entry));

  for (const entry of removed) {
    layout.remove(entry);
  }
  table.partitions = table.partitions.filter((other) => !removed.includes(other));

  for (const entry of renumbered) {
    if (entry.guard) {
      layout.faults.push(
        new InstallerError("machine", `${entry.id} would get a new number, but it ${entry.guard.reason}`),
      );
    }
    Object.assign(entry, { number: entry.number - 1, id: `${disk.partitionPrefix}${entry.number - 1}` });
  }
  return renumbered.length;
}

export function resizePartition(layout: Layout, disk: Disk, number: number, end: Position): void {
  const table = tableOf(disk);
  const partition = entryOf(table.partitions, number);
  const extent = resizedExtent(table, partition, end);
  const { content } = partition;
  const contentEnd = partition.start + contentBytes(partition);
  if (extent.end < Math.min(contentEnd, partition.end)) {
    throw new InstallerError(
      "recipe",
      `an end at ${formatMiB(extent.end)} would cut into the ${content?.type} on ${partition.id}, which reaches ${formatMiB(contentEnd)}`,
      { hint: 'shrink what it holds first; if the data may go, use "rm" and "mkpart"' },
    );
  }

  const mayHoldUnknownData = !content && !partition.isNew && !partition.extended;
  if (extent.end < partition.end && mayHoldUnknownData) {
    layout.losses.push({ device: `the end of ${partition.id}`, bytes: partition.end - extent.end });
  }
  partition.end = extent.end;
  partition.bytes = extent.end - extent.start;
}

/** How much of a partition its content takes. Content of unknown size is assumed to fill it. */
function contentBytes({ content, physicalVolume, bytes }: Partition): number {
  if (!content) {
    return 0;
  }
  return physicalVolume ? usedBytes(physicalVolume) : (content.bytes ?? bytes);
}

export function namePartition(disk: Disk, number: number, name: string): void {
  const table = tableOf(disk);
  const partition = entryOf(table.partitions, number);
  if (table.type !== "gpt") {
    throw new InstallerError("recipe", "partitions in an msdos table have no names");
  }
  partition.name = name;
}

export function setFlag(disk: Disk, number: number, flag: string, on: boolean): void {
  const table = tableOf(disk);
  const partition = entryOf(table.partitions, number);
  const flags: readonly string[] = FLAGS[table.type];
  if (!flags.includes(flag)) {
    throw new InstallerError("recipe", `partitions in a ${table.type} table have no flag ${flag}`, {
      hint: `they have ${flags.toSorted().join(", ")}`,
    });
  }

  // "boot" is the active bit in an msdos table, and another name for "esp" in a gpt table.
  if (ATTRIBUTE_FLAGS.includes(flag) || (flag === "boot" && table.type === "msdos")) {
    return;
  }
  const role = flag === "boot" ? "esp" : flag;
  if (on) {
    partition.role = role === "esp" || role === "bios_grub" ? role : undefined;
  } else if (partition.role === role) {
    partition.role = undefined;
  }
}

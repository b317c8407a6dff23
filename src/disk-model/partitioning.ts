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
  moveEnd,
  type Position,
  usableRange,
} from "./table.ts";

// What parted's commands do to the model.

const FLAGS_OF_BOTH = [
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

export const FLAGS = {
  gpt: [
    ...FLAGS_OF_BOTH,
    "atvrecv",
    "bios_grub",
    "chromeos_kernel",
    "hp-service",
    "legacy_boot",
    "linux-home",
    "msftdata",
    "no_automount",
  ],
  msdos: [...FLAGS_OF_BOTH, "lba", "palo"],
} as const;

/** These are bits of their own; every other flag is a partition type, and replaces the last. */
const ATTRIBUTE_FLAGS = ["hidden", "legacy_boot", "no_automount", "lba"];

export function tableOf(disk: Disk): PartitionTable {
  if (disk.table) {
    return disk.table;
  }
  throw new NotFoundError("recipe", `${disk.id} has no gpt or msdos partition table`, {
    hint: 'begin with a "label" step',
  });
}

/** A partition that can hold content. */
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
    if (!group) {
      continue;
    }
    layout.guardNeighbours(group, block);
    layout.removeGroup(group);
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
  let number = 1;
  while (table.partitions.some((other) => other.number === number)) {
    number++;
  }
  if (number > table.slots) {
    throw new InstallerError(
      "recipe",
      `the ${table.type} table of ${disk.id} is full, with ${table.slots} partitions`,
      {
        hint: table.type === "msdos" ? "a gpt table holds 128" : undefined,
      },
    );
  }
  const extent = extentFor(table, start, end);
  try {
    checkPlacement(table, extent, table.partitions);
  } catch (error) {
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

/** Gives how many logical partitions get a new number. */
export function removePartition(layout: Layout, disk: Disk, number: number): number {
  const table = tableOf(disk);
  const partition = entryOf(table.partitions, number);
  const [, ...later] = affectedByRemoval<Partition>(table, partition);
  const [removed, renumbered] = partition.extended ? [[partition, ...later], []] : [[partition], later];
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
  const extent = moveEnd(table, partition, end);
  const { content, physicalVolume } = partition;
  const reach =
    partition.start +
    (content ? (physicalVolume ? usedBytes(physicalVolume) : (content.bytes ?? partition.bytes)) : 0);
  if (extent.end < Math.min(reach, partition.end)) {
    throw new InstallerError(
      "recipe",
      `an end at ${formatMiB(extent.end)} would cut into the ${content?.type} on ${partition.id}, which reaches ${formatMiB(reach)}`,
      { hint: 'shrink what it holds first; if the data may go, use "rm" and "mkpart"' },
    );
  }
  if (extent.end < partition.end && !content && !partition.isNew && !partition.extended) {
    layout.losses.push({ device: `the end of ${partition.id}`, bytes: partition.end - extent.end });
  }
  partition.end = extent.end;
  partition.bytes = extent.end - extent.start;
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

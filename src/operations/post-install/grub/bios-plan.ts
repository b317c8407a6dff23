// GRUB for BIOS lives outside every filesystem: in the disk's first sector, and in a core image that this loads.

import { InstallerError } from "../../../core/errors.ts";
import { MiB } from "../../../core/sizes.ts";
import { unlessRefused } from "../../../disk-model/missing.ts";
import {
  type Block,
  blockAndAllBelow,
  type Disk,
  innermost,
  isDisk,
  type Partition,
  type PartitionTable,
} from "../../../disk-model/model.ts";
import { sectorsOf } from "../../../disk-model/table.ts";
import type { PostPlanContext } from "../../planning.ts";

/** The core image must fit below 640 KiB in memory. On the disk it takes up to twice that, with error correction. */
const MAX_CORE_END = 2 * MiB;

type Context = PostPlanContext<unknown>;

export function planBiosLoader(disk: Block, context: Context): void {
  const { layout } = context;
  if (!isDisk(disk) || !disk.table) {
    // GRUB then looks for room inside the filesystem.
    layout.writes.add(disk);
    return;
  }

  const { table } = disk;
  layout.writes.addTable(disk, [{ start: 0, end: table.sectorSize }]);
  if (table.type === "gpt") {
    planBiosBootPartition(disk, table, context);
  } else {
    planGapAfterMbr(disk, table, context);
  }

  const staying = table.partitions.find((partition) => mayHoldUnlistedSystem(partition, context));
  if (disk.bootCode && staying) {
    const code = disk.bootCode === "GRUB" ? "the GRUB" : "the boot code";
    context.warn(
      `${code} that ${disk.id} has is replaced, so a system that stays, as on ${staying.id}, starts only if the new menu lists it; the step grub-add-system does that for a Linux`,
    );
  }
}

function mayHoldUnlistedSystem(partition: Partition, context: Context): boolean {
  const { content, isNew } = partition;
  if (!content || content.type === "swap" || isNew || isMounted(partition, context)) {
    return false;
  }
  const listed = [...context.before, ...context.later].flatMap(({ effects }) => effects.listsSystemsOn ?? []);
  // The step that names a wrong device reports it.
  const blocks = listed.flatMap((device) => unlessRefused(() => context.block(device)) ?? []);
  return !blocks.flatMap(blockAndAllBelow).includes(partition);
}

/** A GPT leaves no gap after the MBR for the core image, so that takes the first partition with the flag. */
function planBiosBootPartition(disk: Disk, table: PartitionTable, context: Context): void {
  const hint = 'add one of 1 MiB with the filesystem "none", and "setflag" it';
  const partition = table.partitions
    .toSorted((a, b) => a.number - b.number)
    .find(({ role }) => role === "bios_grub");
  if (!partition) {
    const message = `GRUB for BIOS needs a partition with the flag bios_grub on ${disk.id}, which has a gpt table`;
    throw new InstallerError("recipe", message, { hint });
  }

  // What lies in a partition that had the flag before is a loader. A recipe may also format one, to no purpose.
  const holdsUnknownData =
    !partition.content && partition.originalRole !== "bios_grub" && disk.holdsData?.(partition);
  const isKept = !partition.isNew && (partition.content !== undefined || holdsUnknownData);
  if (isKept || partition.physicalVolume || isMounted(partition, context)) {
    const what = partition.content?.type ?? "data of an unknown kind";
    const message = `${partition.id} has the flag bios_grub, so GRUB would overwrite the ${what} on it`;
    throw new InstallerError("recipe", message, { hint: `clear that flag; ${hint}` });
  }
  context.layout.writes.add(partition);
}

function planGapAfterMbr(disk: Disk, table: PartitionTable, { layout }: Context): void {
  const used = [...table.partitions, ...sectorsOf(table)]
    .map(({ start }) => start)
    .filter((start) => start > 0);
  const gap = { start: table.sectorSize, end: Math.min(MAX_CORE_END, disk.bytes, ...used) };
  // GRUB's own older core is no loss. Boards keep their firmware there, and programs their licences.
  if (disk.bootCode !== "GRUB") {
    layout.takeGaps(disk, gap);
  }
  layout.writes.add(disk, gap);
}

function isMounted(block: Block, { mounts }: Context): boolean {
  return mounts.some((mount) => blockAndAllBelow(innermost(mount.block) ?? mount.block).includes(block));
}

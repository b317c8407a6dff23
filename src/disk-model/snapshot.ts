// A layout as plain data, as `plan --json` prints it. Sizes and positions are bytes.

import { countExtents, freeRuns, totalExtents } from "./extents.ts";
import type { Layout } from "./layout.ts";
import { type Block, blockAndParents, type Disk, innermost, isDisk, type VolumeGroup } from "./model.ts";

export interface ContentView {
  readonly type: string;
  readonly label?: string;
  readonly uuid?: string;
  /** The space that the filesystem's files take, as of its last unmount. */
  readonly used?: number;
  readonly volumeGroup?: string;
  /** What an open LUKS volume holds. */
  readonly inside?: ContentView;
}

export interface BlockView {
  readonly device: string;
  readonly size: number;
  readonly content?: ContentView;
  /** Where the new system mounts the device. The second root of an A/B system is `/ (B)`. */
  readonly mountpoint?: string;
}

export interface PartitionView extends BlockView {
  readonly number: number;
  readonly start: number;
  readonly end: number;
  readonly name: string;
  readonly flag?: string;
}

export interface DiskView extends BlockView {
  readonly image?: string;
  readonly sectorSize: number;
  readonly table?: "gpt" | "msdos";
  readonly partitions: readonly PartitionView[];
}

export interface GroupView {
  readonly name: string;
  readonly size: number;
  readonly free: number;
  readonly devices: readonly string[];
  /** The group lacks a physical volume, so LVM will not use it. */
  readonly damaged?: true;
  readonly volumes: readonly (BlockView & {
    readonly name: string;
    readonly type: string;
    readonly pool?: string;
  })[];
}

export interface Snapshot {
  readonly disks: readonly DiskView[];
  readonly volumeGroups: readonly GroupView[];
  /** The arrays that the recipe creates. Absent if there are none. */
  readonly arrays?: readonly (BlockView & { readonly level: number; readonly devices: readonly string[] })[];
}

/** `detailed` adds UUIDs and used space, which a plan cannot predict and which differ between runs. */
export function snapshot(
  layout: Layout,
  mountpoints: ReadonlyMap<Block, string> = new Map(),
  detailed = false,
): Snapshot {
  const view = (block: Block): BlockView => ({
    device: block.id,
    size: block.bytes,
    content: contentView(block, detailed),
    mountpoint: mountpoints.get(block) ?? mountpoints.get(innermost(block) ?? block),
  });
  const diskView = (disk: Disk): DiskView => ({
    ...view(disk),
    image: disk.image,
    sectorSize: disk.sectorSize,
    table: disk.table?.type,
    partitions: (disk.table?.partitions ?? [])
      .toSorted((a, b) => a.start - b.start)
      .map((entry) => ({
        ...view(entry),
        number: entry.number,
        start: entry.start,
        end: entry.end,
        name: entry.name,
        flag: entry.role,
      })),
  });
  const groupView = (group: VolumeGroup): GroupView => ({
    name: group.name,
    size: totalExtents(group) * group.extentBytes,
    free: countExtents(freeRuns(group)) * group.extentBytes,
    damaged: group.isDamaged || undefined,
    devices: group.members.map(({ block }) => block.id).sort(),
    volumes: group.volumes
      .map((volume) => ({ ...view(volume), name: volume.name, type: volume.type, pool: volume.pool?.name }))
      .sort(byName),
  });

  const arrays = layout.arrays
    .filter(({ isGone }) => !isGone)
    .map((array) => ({ ...view(array), level: array.level, devices: array.members.map(({ id }) => id) }));
  const isOnProbedDisk = ({ members }: VolumeGroup): boolean =>
    members.some(({ block }) => blockAndParents(block).some(isDisk));
  return {
    disks: layout.disks.map(diskView),
    ...(arrays.length > 0 && { arrays }),
    volumeGroups: layout.groups.filter(isOnProbedDisk).map(groupView).sort(byName),
  };
}

function byName(a: { name: string }, b: { name: string }): number {
  return a.name < b.name ? -1 : Number(a.name > b.name);
}

function contentView(block: Block, detailed: boolean): ContentView | undefined {
  if (!block.content) {
    return undefined;
  }
  const inner = innermost(block);
  return {
    type: block.content.type,
    label: block.content.label,
    ...(detailed && { uuid: block.content.uuid, used: block.content.usedBytes }),
    volumeGroup: block.physicalVolume?.group?.name,
    inside: inner && inner !== block ? contentView(inner, detailed) : undefined,
  };
}

import { InstallerError } from "../core/errors.ts";
import { formatMiB, KiB, MiB, roundDown, roundUp } from "../core/sizes.ts";
import { runsInUse } from "./extents.ts";
import { devicesOf, type Layout } from "./layout.ts";
import { NotFoundError } from "./missing.ts";
import { type Block, isDisk, PHYSICAL_VOLUME, type PhysicalVolume, type VolumeGroup } from "./model.ts";

// What LVM's commands for physical volumes and groups do to the model, with its default settings.

const DATA_START = MiB;
const EXTENT_BYTES = 4 * MiB;
const SMALLEST_PV = 2 * MiB;

function refusal(message: string, hint?: string): InstallerError {
  return new InstallerError("recipe", message, { hint });
}

/** A group that LVM will change, which one with a missing device is not. */
export function undamagedGroup(layout: Layout, name: string): VolumeGroup {
  const group = layout.group(name);
  if (!group.isDamaged) {
    return group;
  }
  throw new InstallerError("machine", `the volume group ${name} lacks one of its physical volumes`, {
    hint: 'remove it with "vgremove"',
  });
}

function physicalVolumeOn(block: Block): PhysicalVolume {
  if (block.physicalVolume) {
    return block.physicalVolume;
  }
  throw new NotFoundError("recipe", `${block.id} is not a physical volume`);
}

function refuseMember({ id, physicalVolume }: Block): void {
  const group = physicalVolume?.group;
  if (!group) {
    return;
  }
  throw new InstallerError(
    group.isNew ? "recipe" : "machine",
    `${id} belongs to the volume group ${group.name}`,
    {
      hint: 'take it out first, with "vgreduce" or "vgremove"',
    },
  );
}

export function createPhysicalVolume(layout: Layout, block: Block): PhysicalVolume {
  refuseMember(block);
  if (isDisk(block) && (block.table?.type === "gpt" || block.table?.partitions.length)) {
    throw refusal(
      `${block.id} has a partition table, so LVM does not take it whole`,
      "name one of its partitions",
    );
  }
  if (block.bytes < SMALLEST_PV) {
    throw refusal(
      `${block.id} has ${formatMiB(block.bytes)}, and a physical volume needs ${formatMiB(SMALLEST_PV)}`,
    );
  }
  layout.erase(block);
  block.content = { type: PHYSICAL_VOLUME, isNew: true };
  block.physicalVolume = { block, bytes: block.bytes, dataStart: DATA_START };
  return block.physicalVolume;
}

export function resizePhysicalVolume(layout: Layout, block: Block, wanted: number | undefined): void {
  const volume = physicalVolumeOn(block);
  const bytes = wanted === undefined ? block.bytes : roundUp(wanted, KiB);
  if (bytes > block.bytes) {
    throw refusal(`${formatMiB(bytes)} is more than the ${formatMiB(block.bytes)} of ${block.id}`);
  }
  if (bytes < SMALLEST_PV) {
    throw refusal(`a physical volume needs ${formatMiB(SMALLEST_PV)}`);
  }
  const group = volume.group && undamagedGroup(layout, volume.group.name);
  if (group) {
    const last = runsInUse(group, volume).at(-1);
    const needed = volume.dataStart + (last ? last.start + last.count : 1) * group.extentBytes;
    if (bytes < needed) {
      throw refusal(
        `${block.id} cannot shrink below ${formatMiB(needed)}, which its ${last ? "volumes reach" : "first extent needs"}`,
      );
    }
  }
  volume.bytes = roundDown(bytes, 512);
}

export function removePhysicalVolume(layout: Layout, block: Block): void {
  physicalVolumeOn(block);
  refuseMember(block);
  layout.erase(block);
}

function checkGroupName(layout: Layout, name: string): void {
  const twin = layout.groups.find((group) => group.name === name);
  if (twin) {
    throw new InstallerError(
      twin.isNew ? "recipe" : "machine",
      `there is already a volume group ${name}, on ${devicesOf(twin)}`,
      {
        hint: twin.isNew ? undefined : "choose another name, or detach that disk",
      },
    );
  }
  if (name === "." || name === ".." || layout.isTakenInDev(name)) {
    throw refusal(`a volume group cannot be called ${name}, since /dev/${name} exists`);
  }
}

export function createGroup(layout: Layout, name: string, blocks: readonly Block[]): void {
  checkGroupName(layout, name);
  const unused = layout.made
    .filter((volume) => !volume.group && volume.block.physicalVolume === volume)
    .map(({ block }) => block);
  if (blocks.length + unused.length === 0) {
    throw new NotFoundError(
      "recipe",
      "no devices are given, and no earlier step made a physical volume that is free",
    );
  }
  const group: VolumeGroup = {
    name,
    extentBytes: EXTENT_BYTES,
    members: [],
    volumes: [],
    spare: [],
    isNew: true,
  };
  addMembers(layout, group, blocks.length > 0 ? blocks : unused);
  layout.groups.push(group);
}

export function addMembers(layout: Layout, group: VolumeGroup, blocks: readonly Block[]): void {
  const twice = blocks.find((block, index) => blocks.indexOf(block) !== index);
  if (twice) {
    throw refusal(`${twice.id} is named twice`);
  }
  const all = [...group.members.map(({ block }) => block), ...blocks];
  const odd = all.find(({ sectorSize }) => sectorSize !== all[0]?.sectorSize);
  if (odd) {
    throw new InstallerError(
      "machine",
      `${odd.id} and ${all[0]?.id} have different sector sizes, which LVM does not mix`,
    );
  }
  blocks.forEach(refuseMember);
  const volumes = blocks.map((block) => block.physicalVolume ?? createPhysicalVolume(layout, block));
  for (const volume of volumes) {
    volume.group = group;
  }
  group.members.push(...volumes);
}

export function removeMembers(group: VolumeGroup, blocks: readonly Block[]): void {
  const leaving = [...new Set(blocks)].map(physicalVolumeOn);
  for (const volume of leaving) {
    if (volume.group !== group) {
      throw refusal(`${volume.block.id} is not in the volume group ${group.name}`);
    }
    if (runsInUse(group, volume).length > 0 && !group.isInexact) {
      throw refusal(`${volume.block.id} still holds logical volumes`);
    }
  }
  if (leaving.length === group.members.length) {
    throw refusal(`the volume group ${group.name} would have no device left`, 'use "vgremove"');
  }
  for (const volume of leaving) {
    volume.group = undefined;
  }
  group.members = group.members.filter((member) => !leaving.includes(member));
}

export function renameGroup(layout: Layout, group: VolumeGroup, name: string): void {
  checkGroupName(layout, name);
  group.name = name;
  for (const volume of group.volumes) {
    volume.id = `/dev/${name}/${volume.name}`;
  }
}

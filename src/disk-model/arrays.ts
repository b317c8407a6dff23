import { InstallerError } from "../core/errors.ts";
import { formatBytes, MiB, roundDown } from "../core/sizes.ts";
import type { Layout } from "./layout.ts";
import { type Block, blockAndParents, isDisk, RAID_MEMBER, type RaidArray } from "./model.ts";

// What mdadm --create does to the model.

/** We set it, since mdadm's own choice depends on its version. */
export const DATA_OFFSET = 16 * MiB;

export function createArray(
  layout: Layout,
  name: string,
  level: RaidArray["level"],
  blocks: readonly Block[],
): RaidArray {
  const id = `/dev/md/${name}`;
  const refusal = (message: string): InstallerError => new InstallerError("recipe", message);
  if (layout.arrays.some((array) => array.id === id && !array.isGone)) {
    throw refusal(`an earlier step made ${id}`);
  }
  const twice = blocks.find((block, index) => blocks.indexOf(block) !== index);
  if (twice) {
    throw refusal(`${twice.id} is named twice`);
  }
  const taken = blocks.find(
    (block) =>
      (isDisk(block) && block.table) ||
      block.physicalVolume?.group ||
      (block.content?.isNew && block.content.type === RAID_MEMBER),
  );
  if (taken) {
    throw refusal(`${taken.id} has partitions, or belongs to a volume group or another array`);
  }
  const sizes = blocks.map(({ bytes }) => roundDown(bytes - DATA_OFFSET, MiB));
  const least = Math.min(...sizes);
  if (least < MiB) {
    throw refusal(`each device of an array needs more than ${formatBytes(DATA_OFFSET + MiB)}`);
  }
  const bytes = { 0: sizes.reduce((sum, size) => sum + size), 1: least, 10: (least * blocks.length) / 2 }[
    level
  ];
  const sectorSize = Math.max(...blocks.map((block) => block.sectorSize));
  const array: RaidArray = {
    id,
    bytes,
    sectorSize,
    above: [],
    below: blocks[0],
    isNew: true,
    level,
    members: blocks,
  };
  for (const block of blocks) {
    layout.erase(block);
    block.content = { type: RAID_MEMBER, label: name, isNew: true };
    block.above = [array];
  }
  layout.arrays.push(array);
  return array;
}

export function sharesADisk({ members }: RaidArray): boolean {
  return new Set(members.map((block) => blockAndParents(block).at(-1))).size < members.length;
}

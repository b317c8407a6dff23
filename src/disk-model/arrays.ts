// Simulates `mdadm --create` on the model.

import { formatBytes, MiB, roundDown } from "../core/sizes.ts";
import { checkDistinct, recipeError } from "./checks.ts";
import type { Layout } from "./layout.ts";
import { type Block, blockAndParents, isDisk, RAID_MEMBER, type RaidArray } from "./model.ts";

/** Where data starts on each member. It is passed to mdadm, whose default depends on its version. */
export const DATA_OFFSET = 16 * MiB;

export function createArray(
  layout: Layout,
  name: string,
  level: RaidArray["level"],
  blocks: readonly Block[],
): RaidArray {
  const id = `/dev/md/${name}`;
  if (layout.arrays.some((array) => array.id === id && !array.isGone)) {
    throw recipeError(`an earlier step made ${id}`);
  }
  checkDistinct(blocks);
  const busy = blocks.find(isInUse);
  if (busy) {
    throw recipeError(`${busy.id} has partitions, or belongs to a volume group or another array`);
  }

  const bytes = arrayBytes(level, blocks);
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

function isInUse(block: Block): boolean {
  const hasTable = isDisk(block) && block.table !== undefined;
  const isInGroup = block.physicalVolume?.group !== undefined;
  const isInNewArray = block.content?.isNew === true && block.content.type === RAID_MEMBER;
  return hasTable || isInGroup || isInNewArray;
}

function arrayBytes(level: RaidArray["level"], members: readonly Block[]): number {
  const sizes = members.map(({ bytes }) => roundDown(bytes - DATA_OFFSET, MiB));
  const smallest = Math.min(...sizes);
  if (smallest < MiB) {
    throw recipeError(`each device of an array needs more than ${formatBytes(DATA_OFFSET + MiB)}`);
  }
  switch (level) {
    case 0:
      return sizes.reduce((sum, size) => sum + size);
    case 1:
      return smallest;
    case 10:
      return (smallest * members.length) / 2;
  }
}

/** Whether two members of the array lie on the same disk. */
export function sharesADisk({ members }: RaidArray): boolean {
  const disks = new Set(members.map((block) => blockAndParents(block).at(-1)));
  return disks.size < members.length;
}

// Finds what an interrupted run of a recipe left on the disks, so that the next run can remove it and start again.
// Something counts only if it carries the unfinished mark (on msdos, its disk's note stands in for that) and a step
// of this recipe recognises it as its own work. Anything else is somebody's data.

import type { Layout } from "../../disk-model/layout.ts";
import {
  type Block,
  blockAndParents,
  type Disk,
  isDisk,
  type Partition,
  type VolumeGroup,
} from "../../disk-model/model.ts";
import { isLogical } from "../../disk-model/table.ts";
import type { Leftover } from "../../operations/effects.ts";
import { removalOf } from "../../operations/setup/removal.ts";
import type { SetupStep } from "../../recipe/recipe.ts";
import { isMadeBy } from "./recognition.ts";
import type { Rerun } from "./rerun.ts";
import { isErasedBy, type ResolvedStep } from "./resolved-step.ts";

export interface RecoveryInput {
  readonly steps: readonly ResolvedStep[];
  readonly layout: Layout;
  readonly rerun: Rerun;
  /** The block that a recipe's text stands for, if it exists. */
  findBlock(reference: string): Block | undefined;
}

/** Something that carries the mark, and is a leftover if a step recognises it. */
interface Candidate {
  readonly leftover: Leftover;
  /** What messages call it. */
  readonly shownAs: string;
  /** Set for a partition. Only the steps on its disk are asked about it. */
  readonly disk?: Disk;
}

/** The steps that remove the leftovers, to be run before the recipe's own. */
export function leftoverRemovals(input: RecoveryInput): SetupStep[] {
  const { steps } = input;
  return [
    ...removalsAmong(markedGroups(input), steps),
    // In reverse, so that thin volumes go before their pool.
    ...removalsAmong(markedVolumes(input), steps).toReversed(),
    ...removalsAmong(markedPartitions(input), steps),
  ];
}

/** Removes each candidate that a step recognises, in the order of the steps. */
function removalsAmong(candidates: readonly Candidate[], steps: readonly ResolvedStep[]): SetupStep[] {
  const removals: SetupStep[] = [];
  const unclaimed = new Set(candidates);
  for (const [index, resolved] of steps.entries()) {
    const { operation, params, disk, where } = resolved.step;
    for (const candidate of unclaimed) {
      if (candidate.disk && candidate.disk !== resolved.disk) {
        continue;
      }
      const isRecognised = operation.isLeftover
        ? operation.isLeftover(params, candidate.leftover)
        : isMadeBy(candidate.leftover, resolved, steps.slice(index + 1));
      if (isRecognised) {
        unclaimed.delete(candidate);
        removals.push({
          ...removalOf(candidate.leftover),
          disk: candidate.disk && disk,
          where: `${where}: removing ${candidate.shownAs}, which an unfinished run made`,
        });
      }
    }
  }
  return removals;
}

/** A group counts only if the recipe hands all of its devices to LVM, since removing it frees them all. */
function markedGroups({ steps, layout, findBlock }: RecoveryInput): Candidate[] {
  const consumed = steps.flatMap(({ effects }) => effects.consumes).map(({ device }) => findBlock(device));
  return layout.groups
    .filter((group) => group.isUnfinished && outlastsNewTables(group, steps))
    .filter(({ members }) => members.every(({ block }) => consumed.includes(block)))
    .map(({ name }) => ({ leftover: { kind: "volume-group", name }, shownAs: `the volume group ${name}` }));
}

/** Only those in older groups: an unfinished group takes its volumes along. */
function markedVolumes({ steps, layout }: RecoveryInput): Candidate[] {
  return layout.groups
    .filter((group) => !group.isUnfinished && outlastsNewTables(group, steps))
    .flatMap(({ volumes }) => volumes)
    .filter((volume) => volume.isUnfinished)
    .map(({ group, name, id }) => ({
      leftover: { kind: "logical-volume", group: group.name, name },
      shownAs: id,
    }));
}

function markedPartitions({ steps, layout, rerun }: RecoveryInput): Candidate[] {
  return layout.disks
    .filter((disk) => !isErasedBy(steps, disk))
    .flatMap(({ table }) => table?.partitions ?? [])
    .filter((partition) => isMarked(partition, rerun))
    .map(({ number, name, start, end, id, disk }) => ({
      leftover: { kind: "partition", number, name, start, end },
      shownAs: id,
      disk,
    }));
}

/** An msdos entry has no room for a mark. Recipes make only primary partitions there. */
function isMarked(partition: Partition, rerun: Rerun): boolean {
  const { disk } = partition;
  if (disk.table?.type !== "msdos") {
    return partition.isUnfinished === true;
  }
  return rerun.wasBegun(disk) && !partition.extended && !isLogical(disk.table, partition);
}

/** A new partition table clears its disk of everything, so nothing on that disk needs a step of its own. */
function outlastsNewTables({ members }: VolumeGroup, steps: readonly ResolvedStep[]): boolean {
  const disks = members.flatMap(({ block }) => blockAndParents(block).filter(isDisk));
  return !disks.some((disk) => isErasedBy(steps, disk));
}

import type { Layout } from "../../disk-model/layout.ts";
import {
  type Block,
  blockAndParents,
  type Disk,
  isDisk,
  type Partition,
  type VolumeGroup,
} from "../../disk-model/model.ts";
import { endAt, extentAt, type RecipePosition } from "../../disk-model/positions.ts";
import { isLogical, movedEnd } from "../../disk-model/table.ts";
import { lvremove } from "../../operations/setup/logical-volumes.ts";
import { rm } from "../../operations/setup/partitions.ts";
import { vgremove } from "../../operations/setup/volume-groups.ts";
import type { SetupStep } from "../../recipe/recipe.ts";
import { UNFINISHED_NAME } from "../../system/block/partition-table.ts";
import type { Rerun } from "./rerun.ts";

/**
 * Steps that remove what an unfinished install made. A thing counts only if it, or on msdos its disk, carries the
 * mark, and is just what this recipe makes of it at some step; anything else is somebody's data.
 */
export function removalOfRemains(
  steps: readonly SetupStep[],
  layout: Layout,
  rerun: Rerun,
  diskOf: (step: SetupStep) => Disk | undefined,
  blockOf: (reference: string) => Block | undefined,
): SetupStep[] {
  // A "label" step clears a disk of everything anyway.
  const erased = steps.filter(({ operation }) => operation.name === "label").map(diskOf);
  const survives = (block: Block): boolean =>
    !blockAndParents(block).some((lower) => isDisk(lower) && erased.includes(lower));
  const given = steps
    .filter(({ operation }) => ["pvcreate", "vgcreate", "vgextend"].includes(operation.name))
    .flatMap(({ params }) =>
      [params.device ?? params.devices ?? []].flat().map((reference) => blockOf(String(reference))),
    );
  const isOurs = ({ isUnfinished, members }: VolumeGroup): boolean =>
    isUnfinished === true && members.every(({ block }) => given.includes(block) && survives(block));
  const groups: SetupStep[] = [];
  const volumes: SetupStep[] = [];
  const partitions: SetupStep[] = [];
  for (const [index, step] of steps.entries()) {
    const { operation, params, disk } = step;
    const later = steps.slice(index + 1);
    const removing = (what: string): string =>
      `${step.where}: removing ${what}, which an unfinished run made`;
    const groupNames = namesOf(operation.name === "vgcreate" ? params.name : params.vg, "vgrename", later);
    const group = layout.groups.find(({ name }) => groupNames.includes(name));
    if (operation.name === "vgcreate" && group && isOurs(group)) {
      groups.push({
        operation: vgremove,
        params: { name: group.name },
        where: removing(`the volume group ${group.name}`),
      });
    }
    const volumeNames = namesOf(params.name, "lvrename", later);
    const volume = group?.volumes.find(
      ({ name, isUnfinished }) => isUnfinished && volumeNames.includes(name),
    );
    if (
      operation.name.startsWith("lvcreate") &&
      volume &&
      !group?.isUnfinished &&
      group?.members.every(({ block }) => survives(block))
    ) {
      // In reverse, so that thin volumes go before their pool.
      volumes.unshift({
        operation: lvremove,
        params: { volume: `${group.name}/${volume.name}` },
        where: removing(volume.id),
      });
    }
    const home = operation.name === "mkpart" ? diskOf(step) : undefined;
    const partition =
      home &&
      unfinishedPartition(
        step,
        later.filter((other) => diskOf(other) === home),
        home,
        rerun,
      );
    if (partition && survives(partition)) {
      partitions.push({
        operation: rm,
        params: { number: partition.number },
        disk,
        where: removing(partition.id),
      });
    }
  }
  return [...groups, ...volumes, ...partitions];
}

/** A name, and those that later steps give it. */
function namesOf(name: unknown, rename: string, later: readonly SetupStep[]): unknown[] {
  const names = [name];
  for (const { operation, params } of later) {
    if (operation.name === rename && names.includes(params.old)) {
      names.push(params.new);
    }
  }
  return names;
}

function unfinishedPartition(
  { params }: SetupStep,
  later: readonly SetupStep[],
  disk: Disk,
  rerun: Rerun,
): Partition | undefined {
  const { table } = disk;
  if (!table) {
    return undefined;
  }
  const wanted = extentAt(table, params.start as RecipePosition, params.end as RecipePosition);
  return table.partitions.find((partition) => {
    const { number, start, end, name } = partition;
    const laterValues = (operation: string, key: string): unknown[] =>
      later
        .filter((step) => step.operation.name === operation && Number(step.params.number) === number)
        .map((step) => step.params[key]);
    const ends = laterValues("resizepart", "end").map((value) =>
      movedEnd(table, endAt(table, value as RecipePosition, start)),
    );
    const isMarked =
      table.type === "gpt"
        ? partition.isUnfinished &&
          [params.name, UNFINISHED_NAME, ...laterValues("namepart", "name")].includes(name)
        : rerun.wasBegun(disk) && !partition.extended && !isLogical(table, partition);
    return isMarked && start === wanted.start && [wanted.end, ...ends].includes(end);
  });
}

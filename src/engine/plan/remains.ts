import { toBytes } from "../../core/sizes.ts";
import type { Layout } from "../../layout/layout.ts";
import {
  type Block,
  type Disk,
  downFrom,
  isDisk,
  type Partition,
  type VolumeGroup,
} from "../../layout/model.ts";
import { extentFor } from "../../layout/table.ts";
import { toEnd } from "../../operations/parameters.ts";
import { lvremove } from "../../operations/setup/logical-volumes.ts";
import { rm } from "../../operations/setup/partitions.ts";
import { vgremove } from "../../operations/setup/volume-groups.ts";
import type { SetupStep } from "../../recipe/recipe.ts";
import { UNFINISHED_NAME } from "../../system/partition-table.ts";

/**
 * Steps that remove what an unfinished install made. A thing counts only if it carries the mark
 * and is just what a step of this recipe is about to make; anything else is somebody's data.
 */
export function removalOfRemains(
  steps: readonly SetupStep[],
  layout: Layout,
  diskOf: (step: SetupStep) => Disk | undefined,
  blockOf: (reference: string) => Block | undefined,
): SetupStep[] {
  // A "label" step clears a disk of everything anyway.
  const erased = steps.filter(({ operation }) => operation.name === "label").map(diskOf);
  const survives = (block: Block): boolean =>
    !downFrom(block).some((lower) => isDisk(lower) && erased.includes(lower));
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
  for (const step of steps) {
    const { operation, params, disk } = step;
    const removing = (what: string): string =>
      `${step.where}: removing ${what}, which an unfinished run made`;
    const group = layout.groups.find(
      ({ name }) => name === (operation.name === "vgcreate" ? params.name : params.vg),
    );
    if (operation.name === "vgcreate" && group && isOurs(group)) {
      groups.push({
        operation: vgremove,
        params: { name: group.name },
        where: removing(`the volume group ${group.name}`),
      });
    }
    const volume = group?.volumes.find(({ name, isUnfinished }) => isUnfinished && name === params.name);
    if (
      operation.name.startsWith("lvcreate") &&
      volume &&
      !group?.isUnfinished &&
      group?.members.every(({ block }) => survives(block))
    ) {
      // In reverse, so that thin volumes go before their pool.
      volumes.unshift({
        operation: lvremove,
        params: { volume: `${params.vg}/${volume.name}` },
        where: removing(volume.id),
      });
    }
    const partition = operation.name === "mkpart" ? unfinishedPartition(step, diskOf(step)) : undefined;
    if (partition && survives(partition))
      partitions.push({
        operation: rm,
        params: { number: partition.number },
        disk,
        where: removing(partition.id),
      });
  }
  return [...groups, ...volumes, ...partitions];
}

function unfinishedPartition({ params }: SetupStep, disk: Disk | undefined): Partition | undefined {
  if (!disk?.table) return undefined;
  const wanted = extentFor(
    disk.table,
    toBytes(params.start as number | string),
    toEnd(params.end as number | string),
  );
  return disk.table.partitions.find(
    ({ isUnfinished, start, end, name }) =>
      isUnfinished &&
      start === wanted.start &&
      end === wanted.end &&
      [params.name, UNFINISHED_NAME].includes(name),
  );
}

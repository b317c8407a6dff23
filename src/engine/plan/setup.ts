import { toBytes } from "../../core/sizes.ts";
import type { Layout } from "../../layout/layout.ts";
import { Missing } from "../../layout/missing.ts";
import type { Block, Disk } from "../../layout/model.ts";
import { extentFor } from "../../layout/table.ts";
import { lvremove } from "../../operations/setup/logical-volumes.ts";
import { rm } from "../../operations/setup/partitions.ts";
import { vgremove } from "../../operations/setup/volume-groups.ts";
import type { SetupStep } from "../../recipe/recipe.ts";
import type { Verdict } from "./verdict.ts";

export interface Resolver {
  block(reference: string): Block;
  disk(reference: string): Disk;
}

/** Simulates the setup steps on the layout, and gives those that are to be run. */
export async function planSetup(
  recipeSteps: readonly SetupStep[],
  layout: Layout,
  resolver: Resolver,
  verdict: Verdict,
): Promise<SetupStep[]> {
  const diskOf = ({ disk }: SetupStep): Disk | undefined =>
    disk === undefined ? undefined : attempt(() => resolver.disk(disk));
  const steps = [...removalOfRemains(recipeSteps, layout, diskOf), ...recipeSteps];
  const others = steps.map((step) => ({
    name: step.operation.name,
    params: step.params,
    disk: diskOf(step),
  }));
  const toRun: SetupStep[] = [];
  for (const [index, step] of steps.entries()) {
    const { operation, params, where, disk = "" } = step;
    let skipped = false;
    await verdict.change(where, () =>
      operation.plan(params, {
        ...verdict.contextFor(where, (reference) => resolver.block(reference)),
        disk: () => resolver.disk(disk),
        get later() {
          return others.slice(index + 1);
        },
        isAbsent: (find) => attempt(find) === undefined,
        skip(reason) {
          skipped = true;
          verdict.warn(where, `is skipped: ${reason}, and a later step makes one`);
        },
      }),
    );
    if (skipped) continue;
    toRun.push(step);
    for (const tool of operation.tools?.(params) ?? []) verdict.tools.add(tool);
  }
  return toRun;
}

function attempt<T>(find: () => T): T | undefined {
  try {
    return find();
  } catch (error) {
    if (error instanceof Missing) return undefined;
    throw error;
  }
}

/** Steps that remove what an unfinished install made, where this recipe is about to make the same. */
function removalOfRemains(
  steps: readonly SetupStep[],
  layout: Layout,
  diskOf: (step: SetupStep) => Disk | undefined,
): SetupStep[] {
  const groups: SetupStep[] = [];
  const volumes: SetupStep[] = [];
  const partitions: SetupStep[] = [];
  for (const step of steps) {
    const { operation, params } = step;
    const where = `${step.where}, removing what an unfinished run made`;
    const group = layout.groups.find(
      ({ name }) => name === (operation.name === "vgcreate" ? params.name : params.vg),
    );
    if (operation.name === "vgcreate" && group?.isUnfinished)
      groups.push({ operation: vgremove, params: { name: group.name }, where });
    const volume = group?.volumes.find(({ name, isUnfinished }) => isUnfinished && name === params.name);
    if (operation.name.startsWith("lvcreate") && volume && !group?.isUnfinished) {
      // In reverse, so that thin volumes go before their pool.
      volumes.unshift({ operation: lvremove, params: { volume: `${params.vg}/${volume.name}` }, where });
    }
    const table = operation.name === "mkpart" ? diskOf(step)?.table : undefined;
    const start = table && extentFor(table, toBytes(params.start as number | string), "end").start;
    const partition = table?.partitions.find((entry) => entry.isUnfinished && entry.start === start);
    if (partition)
      partitions.push({ operation: rm, params: { number: partition.number }, disk: step.disk, where });
  }
  return [...groups, ...volumes, ...partitions];
}

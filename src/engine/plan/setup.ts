import { attempt } from "../../disk-model/missing.ts";
import type { Block, Disk } from "../../disk-model/model.ts";
import type { SetupStep } from "../../recipe/recipe.ts";
import type { RunNote } from "../../system/block/run-note.ts";
import type { Survey } from "../probe/disks.ts";
import { removalOfRemains } from "../recovery/leftovers.ts";
import { Rerun } from "../recovery/rerun.ts";
import type { Verdict } from "./problems.ts";

export interface Resolver {
  block(reference: string): Block;
  disk(reference: string): Disk;
}

/** Simulates the setup steps on the layout, and gives those that are to be run, and the notes to write first. */
export async function planSetup(
  recipeSteps: readonly SetupStep[],
  { layout, notes, inspect }: Pick<Survey, "layout" | "notes" | "inspect">,
  resolver: Resolver,
  verdict: Verdict,
): Promise<{ setup: SetupStep[]; notes: Map<string, RunNote> }> {
  const diskOf = ({ disk }: SetupStep): Disk | undefined =>
    disk === undefined ? undefined : attempt(() => resolver.disk(disk));
  const rerun = new Rerun(recipeSteps, notes, diskOf);
  const done = rerun.logicalRemovalsDone;
  for (const { where } of done) {
    verdict.warn(where, "is skipped, since an unfinished run removed that partition");
  }
  const removals = removalOfRemains(recipeSteps, layout, rerun, diskOf, (reference) =>
    attempt(() => resolver.block(reference)),
  );
  for (const { where } of removals) {
    verdict.warnings.push(where);
  }
  const steps = [...removals, ...recipeSteps.filter((step) => !done.includes(step))];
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
        inspect,
        get later() {
          return others.slice(index + 1);
        },
        isRerun: rerun.wasBegun() || removals.length > 0,
        isAbsent: (find) => attempt(find) === undefined,
        skip(reason) {
          skipped = true;
          verdict.warn(where, `is skipped, since ${reason}`);
        },
      }),
    );
    if (skipped) {
      continue;
    }
    toRun.push(step);
    for (const tool of operation.tools?.(params) ?? []) {
      verdict.tools.add(tool);
    }
  }
  rerun.checkLogicalRemovals(verdict);
  return { setup: toRun, notes: rerun.notes };
}

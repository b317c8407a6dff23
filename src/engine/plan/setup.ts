import type { Layout } from "../../layout/layout.ts";
import { attempt } from "../../layout/missing.ts";
import type { Block, Disk } from "../../layout/model.ts";
import type { SetupStep } from "../../recipe/recipe.ts";
import { removalOfRemains } from "./remains.ts";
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
  const removals = removalOfRemains(recipeSteps, layout, diskOf, (reference) =>
    attempt(() => resolver.block(reference)),
  );
  for (const { where } of removals) verdict.warnings.push(where);
  const steps = [...removals, ...recipeSteps];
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
          verdict.warn(where, `is skipped, since ${reason}`);
        },
      }),
    );
    if (skipped) continue;
    toRun.push(step);
    for (const tool of operation.tools?.(params) ?? []) verdict.tools.add(tool);
  }
  return toRun;
}

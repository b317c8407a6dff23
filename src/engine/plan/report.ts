import type { Problem } from "../../core/errors.ts";
import type { Snapshot } from "../../disk-model/snapshot.ts";
import type { Recipe } from "../../recipe/recipe.ts";
import type { Plan } from "./plan.ts";

/** A plan as the JSON output and the library present it. */
export interface PlanReport {
  readonly version: 1;
  readonly ok: boolean;
  readonly problems: readonly Problem[];
  readonly warnings: readonly string[];
  readonly before: Snapshot;
  /** Present only if there is no problem. */
  readonly after?: Snapshot;
  readonly destroys: readonly { device: string; size: number; type?: string; label?: string }[];
  /** Those that apply. Present only if the image was read. */
  readonly adaptations?: readonly { name: string; changes: readonly string[] }[];
}

export function reportOf(recipe: Recipe, plan: Plan): PlanReport {
  const { problems, warnings, before, after, losses, adapting } = plan;
  const ok = problems.length === 0;
  return {
    version: 1,
    ok,
    problems,
    warnings: [...recipe.warnings, ...warnings],
    before,
    after: ok ? after : undefined,
    destroys: losses.map(({ device, bytes, content }) => ({
      device,
      size: bytes,
      type: content?.type,
      label: content?.label,
    })),
    adaptations: adapting?.adaptations.map(({ name, changes }) => ({ name, changes })),
  };
}

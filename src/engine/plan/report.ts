import type { Problem } from "../../core/errors.ts";
import { UNKNOWN } from "../../disk-model/model.ts";
import type { Snapshot } from "../../disk-model/snapshot.ts";
import type { DiskWrites } from "../../disk-model/writes.ts";
import { mayDoAnything } from "../../operations/operation.ts";
import type { Recipe } from "../../recipe/recipe.ts";
import { hasInitramfsHooks } from "./booting.ts";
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
  /** Data outside every partition also has the `disk`, `start` and `end` of its place. */
  readonly destroys: readonly {
    device: string;
    size: number;
    type?: string;
    label?: string;
    disk?: string;
    start?: number;
    end?: number;
  }[];
  /** The only bytes of each disk that the run may write. Present only if there is no problem. */
  readonly writes?: readonly DiskWrites[];
  /** The steps that `writes` cannot speak for, since they run commands of the recipe's or a plugin's code. */
  readonly unchecked: readonly string[];
  /** Those that apply. Present only if the image was read. */
  readonly adaptations?: readonly { name: string; changes: readonly string[] }[];
  /** What the machine's policy.json and registries.conf say of the image. Present only if either says anything. */
  readonly containerSettings?: readonly string[];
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
    destroys: losses.map(({ device, bytes, content, gap }) => ({
      device,
      size: bytes,
      type: content?.type === UNKNOWN ? undefined : content?.type,
      label: content?.label,
      ...gap,
    })),
    writes: ok ? plan.contract.writes : undefined,
    unchecked: uncheckedSteps(recipe),
    adaptations: adapting?.adaptations.map(({ name, changes }) => ({ name, changes })),
    containerSettings: plan.source?.decisions?.length ? plan.source.decisions : undefined,
  };
}

function uncheckedSteps(recipe: Recipe): string[] {
  const { setup, installation, postInstallation } = recipe;
  const steps = [...setup, ...postInstallation].filter(({ operation }) => mayDoAnything(operation));
  const hooks = installation && hasInitramfsHooks(recipe) ? [installation] : [];
  return [...hooks, ...steps].map(({ where }) => where);
}

import type { Disk } from "../../disk-model/model.ts";
import { type Effects, ofKind } from "../../operations/effects.ts";
import type { SetupStep } from "../../recipe/recipe.ts";

/** A setup step with what its operation declares of it, and with its disk in the model. */
export interface ResolvedStep {
  readonly step: SetupStep;
  readonly effects: Effects;
  /** Absent if the step has no disk, or names one that was not found. */
  readonly disk?: Disk;
}

/** Whether one of the steps gives `disk` a new partition table. */
export function isErasedBy(steps: readonly ResolvedStep[], disk: Disk): boolean {
  return steps.some((step) => step.disk === disk && ofKind(step.effects.makes, "partition-table").length > 0);
}

import type { Listener } from "../../core/events.ts";
import type { Recipe } from "../../recipe/recipe.ts";
import { Host } from "../../system/exec/host.ts";
import { makePlan, type Plan, type PlanOptions } from "./plan.ts";

/** Returns the plan that an install of this recipe would start from. */
export function dryRun(
  recipe: Recipe,
  options: { listener: Listener; signal?: AbortSignal } & PlanOptions,
): Promise<Plan> {
  const host = new Host(options.listener, options.signal);
  return host.withCleanupScope(() => makePlan(host, recipe, { ...options, isDryRun: true }));
}

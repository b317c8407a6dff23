// What the other steps of a recipe declare, and which root each of them reaches.

import type { Slot } from "../bootloaders/bootloader.ts";
import type { JsonObject } from "../core/json.ts";
import type { PostOperation } from "./operation.ts";
import type { OtherPostStep, PostPlanContext } from "./planning.ts";
import type { PostEffects } from "./post-effects.ts";

type Context = PostPlanContext<unknown>;

interface DeclaredStep {
  readonly operation: PostOperation;
  readonly params: JsonObject;
  readonly chroot: boolean;
  readonly root: Context["root"];
}

/** By a step's parameters, the one object that the plan's summary of a step shares with the step itself. */
const declaredSteps = new WeakMap<JsonObject, DeclaredStep>();

/** Called for each step as the recipe is read. */
export function recordStep(step: DeclaredStep): void {
  declaredSteps.set(step.params, step);
}

export function postEffectsOf({ params }: OtherPostStep): PostEffects {
  return declaredSteps.get(params)?.operation.effects?.(params) ?? {};
}

/** Whether a step makes the system A/B. No plugin can take this name, since it is a released one. */
function makesAb({ name }: OtherPostStep): boolean {
  return name === "ab-setup";
}

/** Whether the system is A/B once all steps have run. */
export function becomesAb({ before, later }: Context): boolean {
  return [...before, ...later].some(makesAb);
}

/** Whether a later step replaces root B's /etc with root A's. */
export function becomesAbLater({ later }: Context): boolean {
  return later.some(makesAb);
}

/** The roots that the planned step acts on. */
export function rootsOf({ root, mounts }: Context): Slot[] {
  if (root !== "both") {
    return [root];
  }
  return hasTwoRoots(mounts) ? ["a", "b"] : ["a"];
}

export function hasTwoRoots(mounts: Context["mounts"]): boolean {
  return mounts.filter(({ target }) => target === "/").length > 1;
}

/** Whether another step acts on the planned step's target, in this root. */
export function actsOn({ params }: OtherPostStep, { chroot }: Context, root: Slot): boolean {
  const step = declaredSteps.get(params);
  return step?.chroot === chroot && (step.root === root || step.root === "both");
}

/** The effects of the earlier steps that can be seen in a root, in their order. */
export function earlierEffects(context: Context, root: Slot): PostEffects[] {
  // Making a system A/B gives both roots what the steps until then have made of root A.
  const conversionIndex = context.before.findIndex(makesAb);
  return context.before
    .filter((step, index) => actsOn(step, context, index < conversionIndex ? "a" : root))
    .map(postEffectsOf);
}

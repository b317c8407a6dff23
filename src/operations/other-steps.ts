// What the other steps of a recipe declare, and which root each of them reaches.

import type { Slot } from "../bootloaders/bootloader.ts";
import type { OtherPostStep, PostPlanContext } from "./planning.ts";
import type { PostEffects } from "./post-effects.ts";

type Context = PostPlanContext<unknown>;

const makesAb = ({ makesAbSystem }: OtherPostStep): boolean => makesAbSystem;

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
export function actsOn(step: OtherPostStep, { chroot }: Context, root: Slot): boolean {
  return step.chroot === chroot && (step.root === root || step.root === "both");
}

/** The effects of the earlier steps that can be seen in a root, in their order. */
export function earlierEffects(context: Context, root: Slot): PostEffects[] {
  // Making a system A/B gives both roots what the steps until then have made of root A.
  const conversionIndex = context.before.findIndex(makesAb);
  return context.before
    .filter((step, index) => actsOn(step, context, index < conversionIndex ? "a" : root))
    .map(({ effects }) => effects);
}

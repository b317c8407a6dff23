// Which bootloader a recipe installs.

import type { Bootloader, TypedMount } from "../bootloaders/bootloader.ts";
import { bootloaderWithId } from "../bootloaders/registry.ts";
import type { PostPlanContext } from "./planning.ts";
import type { PostEffects } from "./post-effects.ts";

/** Of several steps that install one, the last counts. */
export function loaderStepOf(steps: readonly PostEffects[]): PostEffects["installsLoader"] {
  return steps.findLast(({ installsLoader }) => installsLoader)?.installsLoader;
}

export function loaderOf(steps: readonly PostEffects[]): Bootloader {
  return bootloaderWithId(loaderStepOf(steps)?.id);
}

/** A mount's own content counts, since firmware cannot look inside LUKS. */
export function typedMounts(mounts: PostPlanContext["mounts"]): TypedMount[] {
  return mounts.map(({ target, block }) => ({ target, type: block.content?.type }));
}

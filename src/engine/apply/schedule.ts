import type { Phase, ScheduledStep } from "../../core/events.ts";
import { MiB } from "../../core/sizes.ts";
import { hasKernel } from "../../distro/kernels.ts";
import type { Recipe, Step } from "../../recipe/recipe.ts";
import type { Plan } from "../plan/plan.ts";
import { sharesBoot } from "./initramfs.ts";

const USUAL_SECONDS = 0.15;
const INITRAMFS_SECONDS = 12;
const UNPACKED_PER_SECOND = 150 * MiB;
const FETCHED_PER_SECOND = 12 * MiB;
const SYNCED_PER_SECOND = 800 * MiB;

/** The steps of an install in order, each with its share of the work. */
export function scheduleOf(recipe: Recipe, { setup, source, fillsRootB }: Plan): ScheduledStep[] {
  const phaseOf = (phase: Phase, ...steps: (readonly [string, number])[]): ScheduledStep[] =>
    steps.map(([name, seconds], index) => ({ phase, name, index: index + 1, count: steps.length, seconds }));
  const costOf = ({ operation, params }: Step, times = 1): [string, number] => [
    operation.name,
    times * (operation.seconds?.(params) ?? USUAL_SECONDS),
  ];
  const setupSteps = phaseOf("setup", ...setup.map((step) => costOf(step)));
  if (!source) {
    return [...setupSteps, ...phaseOf("release", ["releasing", USUAL_SECONDS])];
  }

  const roots = fillsRootB ? ["root A", "root B"] : ["root A"];
  const bytes = source.unpackedBytes * roots.length;
  // A tiny image has no room for a kernel.
  const makesInitramfs = source.files ? hasKernel(source.files) : source.unpackedBytes > 100 * MiB;
  return [
    ...setupSteps,
    ...phaseOf("mount", ["mounting", USUAL_SECONDS]),
    ...phaseOf(
      "unpack",
      ...(source.download
        ? [["downloading", USUAL_SECONDS + source.download.bytes / FETCHED_PER_SECOND] as const]
        : []),
      ["unpacking", USUAL_SECONDS + bytes / UNPACKED_PER_SECOND],
    ),
    ...phaseOf("configure", ["configuring", USUAL_SECONDS / 10]),
    ...phaseOf(
      "initramfs",
      ...roots
        .slice(0, sharesBoot(recipe.mountpoints) ? 1 : undefined)
        .map((root) => [root, makesInitramfs ? INITRAMFS_SECONDS : USUAL_SECONDS] as const),
    ),
    ...phaseOf(
      "post-installation",
      ...recipe.postInstallation.map((step) => costOf(step, step.root === "both" ? roots.length : 1)),
    ),
    ...phaseOf("release", ["releasing", USUAL_SECONDS + bytes / SYNCED_PER_SECOND]),
  ];
}

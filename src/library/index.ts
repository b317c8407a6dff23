// The package's entry point. docs/extending.md describes it.

import { InstallerError } from "../core/errors.ts";
import { type InstallEvent, type Listener, toInstallEvent } from "../core/events.ts";
import { install as runInstall } from "../engine/apply/install.ts";
import { dryRun } from "../engine/plan/dry-run.ts";
import { type PlanReport, reportOf } from "../engine/plan/report.ts";
import type { NetworkOptions } from "../net/options.ts";
import type { Operation } from "../operations/operation.ts";
import { addOperations } from "../recipe/plugins.ts";
import type { Recipe as ValidRecipe } from "../recipe/recipe.ts";
import { validateRecipe } from "../recipe/validate.ts";
import { builtInRegistry } from "./operations.ts";

export { type Category, InstallerError, InstallFailure, type Problem } from "../core/errors.ts";
export type { InstallEvent } from "../core/events.ts";
export type { PlanReport } from "../engine/plan/report.ts";
export type { Effects, Leftover } from "../operations/effects.ts";
export { definePostOperation, defineSetupOperation, type Operation } from "../operations/operation.ts";
export { builtInSetupOperation } from "../operations/registry.ts";
export type { PluginApi } from "../recipe/plugins.ts";

/** A recipe's text, its bytes, or the parsed object. */
export type Recipe = string | Uint8Array | object;

export interface ValidateOptions {
  /** What messages call the recipe. */
  readonly name?: string;
  /** Operations besides the built-in ones. */
  readonly operations?: readonly Operation[];
}

export interface PlanOptions extends ValidateOptions {
  /** Cancels the call, which then releases what it holds and rejects with the category `timeout`. */
  readonly signal?: AbortSignal;
  readonly network?: NetworkOptions;
}

export interface InstallOptions extends PlanOptions {
  readonly onEvent?: (event: InstallEvent) => void;
  /** Leave the new system mounted on /mnt/a, and its volumes open. */
  readonly keepMounted?: boolean;
}

/** Checks a recipe without looking at the machine, and returns its warnings. Throws an `InstallerError` with all its `problems`. */
export function validate(recipe: Recipe, options: ValidateOptions = {}): { warnings: readonly string[] } {
  return { warnings: readRecipe(recipe, options).warnings };
}

/** Simulates a valid recipe on this machine, and writes nothing. If it would fail, the report has `ok: false`. */
export async function plan(recipe: Recipe, options: PlanOptions = {}): Promise<PlanReport> {
  const valid = readRecipe(recipe, options);
  return cancellable(options.signal, async (signal) => {
    const outcome = await dryRun(valid, { listener: () => {}, signal, network: options.network });
    return reportOf(valid, outcome);
  });
}

/** Validates, plans and installs. Needs root. However it ends, the mounts, devices and lock that it took are released. */
export async function install(recipe: Recipe, options: InstallOptions = {}): Promise<void> {
  const valid = readRecipe(recipe, options);
  const listener: Listener = (event) => {
    const publicEvent = toInstallEvent(event);
    try {
      if (publicEvent) {
        options.onEvent?.(publicEvent);
      }
    } catch (error) {
      // An error in the caller's `onEvent` must not end an install halfway.
      process.emitWarning(error instanceof Error ? error : String(error));
    }
  };

  for (const message of valid.warnings) {
    listener({ type: "warning", message });
  }
  await cancellable(options.signal, (signal) =>
    runInstall(valid, { listener, signal, keepMounted: options.keepMounted, network: options.network }),
  );
}

function readRecipe(recipe: Recipe, { name = "recipe", operations = [] }: ValidateOptions): ValidRecipe {
  const registry = builtInRegistry();
  addOperations(registry, operations, '"operations"');
  return validateRecipe(bytesOf(recipe), name, registry);
}

function bytesOf(recipe: Recipe): Uint8Array {
  if (recipe instanceof Uint8Array) {
    return recipe;
  }
  if (typeof recipe === "string") {
    return Buffer.from(recipe);
  }
  // For `undefined`, which a JavaScript caller may pass, stringify returns no text.
  return Buffer.from(JSON.stringify(recipe, null, 2) ?? "");
}

/** Runs `action` with a signal that follows the caller's, but whose reason is always an `InstallerError`. */
async function cancellable<T>(
  callerSignal: AbortSignal | undefined,
  action: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  const controller = new AbortController();
  const cancel = (): void =>
    controller.abort(new InstallerError("timeout", "cancelled", { cause: callerSignal?.reason }));
  if (callerSignal?.aborted) {
    cancel();
  }
  callerSignal?.addEventListener("abort", cancel);
  try {
    controller.signal.throwIfAborted();
    return await action(controller.signal);
  } finally {
    callerSignal?.removeEventListener("abort", cancel);
  }
}

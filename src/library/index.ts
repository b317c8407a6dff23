// The package's entry point. docs/extending.md describes it.

import { InstallerError } from "../core/errors.ts";
import { type InstallEvent, type Listener, toInstallEvent } from "../core/events.ts";
import { install as carryOut } from "../engine/apply/install.ts";
import { dryRun } from "../engine/plan/dry-run.ts";
import { type PlanReport, reportOf } from "../engine/plan/report.ts";
import type { NetworkOptions } from "../net/options.ts";
import type { Operation } from "../operations/operation.ts";
import { addOperations } from "../recipe/plugins.ts";
import type { Recipe as Validated } from "../recipe/recipe.ts";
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

/** Checks a recipe alone, and gives its warnings. Throws an `InstallerError` with all its `problems`. */
export function validate(recipe: Recipe, options: ValidateOptions = {}): { warnings: readonly string[] } {
  return { warnings: read(recipe, options).warnings };
}

/** Simulates a valid recipe on this machine, and writes nothing. A doomed one gives `ok: false`. */
export async function plan(recipe: Recipe, options: PlanOptions = {}): Promise<PlanReport> {
  const valid = read(recipe, options);
  return cancellable(options.signal, async (signal) =>
    reportOf(valid, await dryRun(valid, { listener: () => {}, signal, network: options.network })),
  );
}

/** Validates, plans and installs. Needs root. However it ends, what it took is released. */
export async function install(recipe: Recipe, options: InstallOptions = {}): Promise<void> {
  const valid = read(recipe, options);
  const listener: Listener = (event) => {
    const shown = toInstallEvent(event);
    try {
      if (shown) {
        options.onEvent?.(shown);
      }
    } catch (error) {
      // A fault in a display must not end an install halfway.
      process.emitWarning(error instanceof Error ? error : String(error));
    }
  };
  for (const message of valid.warnings) {
    listener({ type: "warning", message });
  }
  await cancellable(options.signal, (signal) =>
    carryOut(valid, { listener, signal, keepMounted: options.keepMounted, network: options.network }),
  );
}

function read(recipe: Recipe, { name = "recipe", operations = [] }: ValidateOptions): Validated {
  const registry = builtInRegistry();
  addOperations(registry, operations, '"operations"');
  const bytes =
    recipe instanceof Uint8Array
      ? recipe
      : Buffer.from(typeof recipe === "string" ? recipe : (JSON.stringify(recipe, null, 2) ?? ""));
  return validateRecipe(bytes, name, registry);
}

async function cancellable<T>(
  given: AbortSignal | undefined,
  action: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  const controller = new AbortController();
  const cancel = (): void =>
    controller.abort(new InstallerError("timeout", "cancelled", { cause: given?.reason }));
  if (given?.aborted) {
    cancel();
  }
  given?.addEventListener("abort", cancel);
  try {
    controller.signal.throwIfAborted();
    return await action(controller.signal);
  } finally {
    given?.removeEventListener("abort", cancel);
  }
}

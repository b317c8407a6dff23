import { statSync } from "node:fs";
import { resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { InstallerError, messageOf, reasonOf } from "../core/errors.ts";
import { isObject } from "../core/json.ts";
import { withDeadline } from "../core/wait.ts";
import { definePostOperation, defineSetupOperation } from "../operations/operation.ts";
import type { Registry } from "../operations/registry.ts";
import { builtInSetupOperation } from "../operations/registry.ts";
import { toOperation } from "./declaration.ts";

/** What a plugin that exports a function is called with, so that it need not find our package. */
export interface PluginApi {
  readonly defineSetupOperation: typeof defineSetupOperation;
  readonly definePostOperation: typeof definePostOperation;
  readonly InstallerError: typeof InstallerError;
  /** A setup operation of the installer's own, for a plugin that builds on its `effects`, `plan` and `apply`. */
  readonly builtInSetupOperation: typeof builtInSetupOperation;
}

const PLUGIN_API: PluginApi = {
  defineSetupOperation,
  definePostOperation,
  InstallerError,
  builtInSetupOperation,
};

const LOAD_SECONDS = 30;

/** Adds the operations of the plugins in these files to `registry`. */
export async function loadPlugins(
  registry: Registry,
  files: readonly string[],
  signal: AbortSignal,
): Promise<void> {
  for (const file of new Set(files.map((name) => resolve(name)))) {
    const origin = `the plugin ${file}`;
    try {
      if (!statSync(file).isFile()) {
        throw new Error("it is not a file");
      }
    } catch (cause) {
      throw new InstallerError("content", `cannot read ${origin}: ${reasonOf(cause)}`, { cause });
    }
    const declarations = await withDeadline(declarationsIn(file), LOAD_SECONDS, signal).catch(
      (cause: unknown) => {
        signal.throwIfAborted();
        throw new InstallerError("recipe", `${origin} cannot be loaded: ${messageOf(cause)}`, { cause });
      },
    );
    if (declarations.length === 0) {
      throw new InstallerError("recipe", `${origin} exports no operation`, {
        hint: "docs/extending.md shows how to write one",
      });
    }
    addOperations(registry, declarations, origin);
  }
}

export function addOperations(registry: Registry, declarations: readonly unknown[], origin: string): void {
  for (const declaration of declarations) {
    registry.add(toOperation(declaration, origin), origin);
  }
}

/** The default export, called if it is a function, and each named export that has a `phase`. */
async function declarationsIn(file: string): Promise<unknown[]> {
  const { default: main, ...named }: Record<string, unknown> = await import(pathToFileURL(file).href);
  const given: unknown = typeof main === "function" ? await main(PLUGIN_API) : main;
  const others = Object.values(named)
    .flat()
    .filter((value) => isObject(value) && "phase" in value);
  return [...new Set([...[given ?? []].flat(), ...others])];
}

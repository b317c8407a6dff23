import { builtInRegistry } from "../library/operations.ts";
import type { Recipe } from "../recipe/recipe.ts";
import { validateRecipe } from "../recipe/validate.ts";
import type { Invocation } from "./command.ts";
import { displayName, readDocument } from "./input.ts";

/** Reads and validates a recipe, with the plugins' operations, and prints its warnings. */
export async function loadRecipe(
  path: string,
  { output, settings: { plugin = [] }, signal }: Invocation,
): Promise<Recipe> {
  const registry = builtInRegistry();
  if (plugin.length > 0) {
    const { loadPlugins } = await import("../recipe/plugins.ts");
    await loadPlugins(registry, plugin, signal);
  }
  const recipe = validateRecipe(await readDocument(path, "the recipe", signal), displayName(path), registry);
  for (const message of recipe.warnings) {
    output.warn(message);
  }
  return recipe;
}

import { createReadStream } from "node:fs";
import { InstallerError, reasonOf } from "../core/errors.ts";
import { MAX_RECIPE_BYTES } from "../recipe/document.ts";
import type { Recipe } from "../recipe/recipe.ts";
import { validateRecipe } from "../recipe/validate.ts";
import type { Output } from "./output.ts";

export function displayName(path: string): string {
  return path === "-" ? "stdin" : path;
}

/** Reads and validates the recipe in a file, or on stdin for `-`, and prints its warnings. */
export async function loadRecipe(path: string, output: Output): Promise<Recipe> {
  const chunks: Buffer[] = [];
  let size = 0;
  try {
    for await (const chunk of (path === "-"
      ? process.stdin
      : createReadStream(path)) as AsyncIterable<Buffer>) {
      chunks.push(chunk);
      size += chunk.length;
      // Enough for the validator to refuse it, even if it has no end.
      if (size > MAX_RECIPE_BYTES) break;
    }
  } catch (cause) {
    throw new InstallerError("content", `cannot read the recipe ${displayName(path)}: ${reasonOf(cause)}`, {
      cause,
    });
  }
  const recipe = validateRecipe(Buffer.concat(chunks), displayName(path));
  for (const warning of recipe.warnings) output.warning(warning);
  return recipe;
}

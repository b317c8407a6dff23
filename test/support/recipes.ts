import { builtInRegistry } from "../../src/library/operations.ts";
import { validateRecipe as validateWith } from "../../src/recipe/validate.ts";

/** Validates with the built-in operations. */
export const validateRecipe = (bytes, name) => validateWith(bytes, name, builtInRegistry());

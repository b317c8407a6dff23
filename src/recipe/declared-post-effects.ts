// Checks what a plugin's post-installation operation returns from `effects`.

import { isObject, type JsonObject } from "../core/json.ts";
import { listOf } from "../core/suggest.ts";
import type { PostEffects } from "../operations/post-effects.ts";

/** The others name what only the installer's own loaders and its unlocking do. */
type PluginEffect = Exclude<keyof PostEffects, "installsLoader" | "unlocksWithTpm">;
type Rule = readonly [expected: string, isValid: (value: unknown) => boolean];

function listRule(items: string, isItem: (item: unknown) => boolean): Rule {
  return [`a list of ${items}`, (value) => Array.isArray(value) && value.every(isItem)];
}

const NAMES = listRule("names", (item) => typeof item === "string");
const FLAG: Rule = ["true or false", (value) => typeof value === "boolean"];

const RULES: Readonly<Record<PluginEffect, Rule>> = {
  addsUsers: listRule("{ name, uid?, gid? }", (item) => isObject(item) && typeof item.name === "string"),
  removesUsers: NAMES,
  writesFiles: listRule("absolute paths", (item) => typeof item === "string" && item.startsWith("/")),
  readsHostFiles: listRule(
    "{ path, secret?, isOptional? }",
    (item) => isObject(item) && typeof item.path === "string",
  ),
  writesHostFiles: NAMES,
  enablesServices: NAMES,
  disablesServices: NAMES,
  addsKeyFilesFor: NAMES,
  addsSwapOn: NAMES,
  listsSystemsOn: NAMES,
  setsResume: FLAG,
  writesPrivateText: FLAG,
};

/** Throws the first thing that is wrong. */
export function checkPostEffects(effects: JsonObject): void {
  for (const [key, value] of Object.entries(effects)) {
    if (!Object.hasOwn(RULES, key)) {
      throw new Error(`unknown effect "${key}"; the effects are ${listOf(Object.keys(RULES), "and")}`);
    }
    const [expected, isValid] = RULES[key as PluginEffect];
    if (value !== undefined && !isValid(value)) {
      throw new Error(`"${key}" must be ${expected}`);
    }
  }
}

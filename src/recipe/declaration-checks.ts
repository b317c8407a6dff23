// Checks the form of an operation that a plugin or a library caller declares. For the built-in operations,
// TypeScript does that.

import { isObject, type JsonObject } from "../core/json.ts";
import type { Schema } from "../core/schema.ts";
import type { Operation } from "../operations/operation.ts";
import { didYouMean } from "./expectation.ts";
import { schemaProblem } from "./values.ts";

type Phase = Operation["phase"];

const COMMON_MEMBER_TYPES = {
  phase: "string",
  name: "string",
  description: "string",
  parameters: "object",
  variadic: "boolean",
  olderForm: "object",
  check: "function",
  tools: "function",
  seconds: "function",
  effects: "function",
  plan: "function",
  apply: "function",
} as const;

/** The members that a declaration may have, each with its `typeof`. */
const MEMBER_TYPES: Readonly<Record<Phase, Readonly<Record<string, string>>>> = {
  setup: { ...COMMON_MEMBER_TYPES, ignoresDisk: "boolean", isLeftover: "function" },
  postInstallation: {
    ...COMMON_MEMBER_TYPES,
    targetTools: "function",
    runsAnything: "boolean",
    changes: "string",
    installsBootloader: "boolean",
    expectsToBoot: "boolean",
    writesBootMenu: "function",
    afterUnpack: "function",
    beforeInitramfs: "function",
    afterSteps: "function",
  },
};

const REQUIRED_MEMBERS: Readonly<Record<Phase, readonly string[]>> = {
  setup: ["name", "description", "parameters", "apply", "plan"],
  postInstallation: ["name", "description", "parameters", "apply"],
};

/** Returns the first thing that is wrong with a declaration, if anything is. */
export function declarationProblem(declaration: unknown): string | undefined {
  if (!isObject(declaration)) {
    return "expected an operation, which is an object";
  }
  const { phase } = declaration;
  if (phase !== "setup" && phase !== "postInstallation") {
    return '"phase" must be "setup" or "postInstallation"';
  }
  return membersProblem(declaration, phase) ?? nameProblem(declaration) ?? parametersProblem(declaration);
}

function membersProblem(declaration: JsonObject, phase: Phase): string | undefined {
  const types = MEMBER_TYPES[phase];
  for (const [key, value] of Object.entries(declaration)) {
    if (!Object.hasOwn(types, key)) {
      const suggestion = didYouMean(key, Object.keys(types));
      return suggestion ? `unknown member "${key}"; ${suggestion}` : `unknown member "${key}"`;
    }
    if (value !== undefined && typeof value !== types[key]) {
      return `"${key}" must be of type ${types[key]}`;
    }
  }

  const missing = REQUIRED_MEMBERS[phase].find((key) => !declaration[key]);
  return missing ? `"${missing}" is missing` : undefined;
}

function nameProblem({ name }: JsonObject): string | undefined {
  return /^[a-z][a-z0-9-]*$/.test(String(name))
    ? undefined
    : "a name has lower-case letters, digits and hyphens";
}

function parametersProblem({ parameters, variadic }: JsonObject): string | undefined {
  if (!isObject(parameters) || parameters.type !== "object" || !isObject(parameters.properties)) {
    return '"parameters" must be a JSON Schema of type "object", with "properties"';
  }
  const { properties, required = [] } = parameters;
  if (!Array.isArray(required) || !required.every((key) => Object.hasOwn(properties, key))) {
    return '"required" must list some of the "properties"';
  }
  const lastParameter = Object.values(properties).at(-1) as Schema | undefined;
  if (variadic && lastParameter?.type !== "array") {
    return 'the last parameter of a "variadic" operation must be of type "array"';
  }

  for (const [key, schema] of Object.entries(properties)) {
    const problem = isObject(schema) ? schemaProblem(schema) : "it is not an object";
    if (problem) {
      return `the schema of the parameter "${key}" is invalid: ${problem}`;
    }
  }
  return undefined;
}

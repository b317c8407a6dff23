import { InstallerError, messageOf } from "../core/errors.ts";
import { isObject, type JsonObject } from "../core/json.ts";
import type { Schema } from "../core/schema.ts";
import { withDeadline } from "../core/wait.ts";
import type { Context, Operation } from "../operations/operation.ts";
import { LONG } from "../system/host.ts";
import { didYouMean } from "./expectation.ts";
import { checkSchema } from "./values.ts";

// The compiler checks our own declarations. Those from elsewhere are checked here, before any is used.

const COMMON = {
  phase: "string",
  name: "string",
  description: "string",
  parameters: "object",
  variadic: "boolean",
  olderForm: "object",
  check: "function",
  tools: "function",
  seconds: "function",
  plan: "function",
  apply: "function",
} as const;

const MEMBERS: Readonly<Record<Operation["phase"], Readonly<Record<string, string>>>> = {
  setup: { ...COMMON, ignoresDisk: "boolean" },
  postInstallation: {
    ...COMMON,
    targetTools: "function",
    runsAnything: "boolean",
    changes: "string",
    beforeInitramfs: "function",
  },
};

/** How long an `apply` may go on after a cancellation, before the run releases without it. */
const GRACE_SECONDS = 10;

export function toOperation(declaration: unknown, origin: string): Operation {
  const named = isObject(declaration) && typeof declaration.name === "string";
  const where = named ? `${origin}, operation ${JSON.stringify(declaration.name)}` : origin;
  const fault = isObject(declaration) ? faultIn(declaration) : "expected an operation, which is an object";
  if (fault) throw new InstallerError("recipe", `${where}: ${fault}`);

  const operation = declaration as Operation;
  const guarded =
    <T>(member: string, fallback: T, call: (params: JsonObject) => T | undefined) =>
    (params: JsonObject): T => {
      try {
        const value = call(params) ?? fallback;
        const fits = Array.isArray(fallback)
          ? Array.isArray(value)
          : Number.isFinite(value) && Number(value) > 0;
        if (fits) return value;
        throw new Error(`it did not give ${Array.isArray(fallback) ? "a list" : "a positive number"}`);
      } catch (cause) {
        throw new InstallerError("recipe", `${where}: "${member}" failed: ${messageOf(cause)}`, { cause });
      }
    };
  const apply = operation.apply.bind(operation) as (
    params: JsonObject,
    context: Context,
  ) => Promise<void> | void;
  return {
    ...operation,
    check: guarded("check", [], (params) => operation.check?.(params)),
    tools: guarded("tools", [], (params) => operation.tools?.(params)),
    seconds: operation.seconds && guarded("seconds", 1, (params) => operation.seconds?.(params)),
    ...(operation.phase === "postInstallation" && {
      targetTools: guarded("targetTools", [], (params) => operation.targetTools?.(params)),
    }),
    apply: async (params: JsonObject, context: Context) =>
      withDeadline(Promise.resolve(apply(params, context)), LONG, context.host.signal, GRACE_SECONDS),
  } as Operation;
}

function faultIn(declaration: JsonObject): string | undefined {
  const { phase, name, parameters } = declaration;
  if (phase !== "setup" && phase !== "postInstallation")
    return '"phase" must be "setup" or "postInstallation"';
  const members = MEMBERS[phase];
  for (const [key, value] of Object.entries(declaration)) {
    if (!Object.hasOwn(members, key))
      return [`unknown member "${key}"`, didYouMean(key, Object.keys(members)) ?? []].flat().join("; ");
    if (value !== undefined && typeof value !== members[key])
      return `"${key}" must be of type ${members[key]}`;
  }
  const required = ["name", "description", "parameters", "apply", ...(phase === "setup" ? ["plan"] : [])];
  const missing = required.find((key) => !declaration[key]);
  if (missing) return `"${missing}" is missing`;
  if (!/^[a-z][a-z0-9-]*$/.test(String(name))) return "a name has lower-case letters, digits and hyphens";
  if (!isObject(parameters) || parameters.type !== "object" || !isObject(parameters.properties))
    return '"parameters" must be a JSON Schema of type "object", with "properties"';
  const { properties, required: needed = [] } = parameters;
  if (!Array.isArray(needed) || !needed.every((key) => Object.hasOwn(properties, key)))
    return '"required" must list some of the "properties"';
  if (declaration.variadic && (Object.values(properties).at(-1) as Schema | undefined)?.type !== "array")
    return 'the last parameter of a "variadic" operation must be of type "array"';
  for (const [key, schema] of Object.entries(properties)) {
    const complaint = isObject(schema) ? checkSchema(schema) : "it is not an object";
    if (complaint) return `the schema of the parameter "${key}" is invalid: ${complaint}`;
  }
  return undefined;
}

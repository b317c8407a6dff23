import { asInstallerError, InstallerError } from "../core/errors.ts";
import { isObject, type JsonObject } from "../core/json.ts";
import type { Schema } from "../core/schema.ts";
import { Redactor, Secret } from "../core/secret.ts";
import { withDeadline } from "../core/wait.ts";
import type { Context, Operation } from "../operations/operation.ts";
import type { PlanContext } from "../operations/planning.ts";
import { LONG_TIMEOUT, SHORT_TIMEOUT } from "../system/exec/run.ts";
import { isEffects } from "./declared-effects.ts";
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
  setup: { ...COMMON, ignoresDisk: "boolean", effects: "function", isLeftover: "function" },
  postInstallation: {
    ...COMMON,
    targetTools: "function",
    runsAnything: "boolean",
    changes: "string",
    installsBootloader: "boolean",
    writesBootMenu: "function",
    afterUnpack: "function",
    beforeInitramfs: "function",
  },
};

/** How long an `apply` may go on after a cancellation, before the run releases without it. */
const GRACE_SECONDS = 10;

export function toOperation(declaration: unknown, origin: string): Operation {
  const named = isObject(declaration) && typeof declaration.name === "string";
  const where = named ? `${origin}, operation ${JSON.stringify(declaration.name)}` : origin;
  const fault = isObject(declaration) ? faultIn(declaration) : "expected an operation, which is an object";
  if (fault) {
    throw new InstallerError("recipe", `${where}: ${fault}`);
  }

  const own = declaration as Record<string, ((params: JsonObject, context?: unknown) => unknown) | undefined>;
  /** Wraps a member that returns a value: `fallback` stands in for none, and one that does not fit is an error. */
  const checked = (member: string, expected: string, fits: (value: unknown) => boolean, fallback?: unknown) =>
    own[member] &&
    ((params: JsonObject, argument?: unknown): unknown => {
      try {
        const value = own[member]?.(params, argument);
        if (value === undefined || fits(value)) {
          return value ?? fallback;
        }
        throw new Error(`it did not give ${expected}`);
      } catch (error) {
        throw new InstallerError("recipe", `${where}: "${member}" failed: ${masked(error, params).message}`);
      }
    });
  /** Wraps a member that does work, so that it ends at its deadline or soon after a cancellation. */
  const bounded = (member: string, seconds: number, grace: number) =>
    own[member] &&
    ((params: JsonObject, context: Context | PlanContext): Promise<unknown> => {
      const { signal } = "host" in context ? context.host : context;
      const work = (async () => own[member]?.(params, context))();
      return withDeadline(work, seconds, signal, grace).catch((error: unknown) =>
        Promise.reject(masked(error, params)),
      );
    });
  const listOf = (fits: (item: unknown) => boolean) => (value: unknown) =>
    Array.isArray(value) && value.every(fits);
  const names = listOf((item) => typeof item === "string");
  return {
    ...own,
    check: checked("check", "a list of { parameter, message }", listOf(isFinding), []),
    tools: checked("tools", "a list of names", names, []),
    targetTools: checked("targetTools", "a list of names", names, []),
    seconds: checked("seconds", "a positive number", (value) => Number.isFinite(value) && Number(value) > 0),
    effects: checked("effects", "effects in the form that docs/extending.md lists", isEffects),
    isLeftover: checked("isLeftover", "true or false", (value) => typeof value === "boolean", false),
    writesBootMenu: checked("writesBootMenu", "a path", (value) => typeof value === "string"),
    plan: bounded("plan", SHORT_TIMEOUT, 0),
    afterUnpack: bounded("afterUnpack", SHORT_TIMEOUT, GRACE_SECONDS),
    beforeInitramfs: bounded("beforeInitramfs", SHORT_TIMEOUT, GRACE_SECONDS),
    apply: bounded("apply", LONG_TIMEOUT, GRACE_SECONDS),
  } as unknown as Operation;
}

function isFinding(item: unknown): boolean {
  return isObject(item) && typeof item.parameter === "string" && typeof item.message === "string";
}

/** The error, without the step's secrets in it. */
function masked(error: unknown, params: JsonObject): InstallerError {
  const redactor = new Redactor();
  for (const value of Object.values(params).flat()) {
    if (value instanceof Secret && value.isLoaded) {
      redactor.add(value.reveal());
    }
  }
  const original = asInstallerError(error);
  const [message, hint] = [redactor.mask(original.message), original.hint && redactor.mask(original.hint)];
  return message === original.message && hint === original.hint
    ? original
    : new InstallerError(original.category, message, { hint });
}

function faultIn(declaration: JsonObject): string | undefined {
  const { phase, name, parameters } = declaration;
  if (phase !== "setup" && phase !== "postInstallation") {
    return '"phase" must be "setup" or "postInstallation"';
  }
  const members = MEMBERS[phase];
  for (const [key, value] of Object.entries(declaration)) {
    if (!Object.hasOwn(members, key)) {
      return [`unknown member "${key}"`, didYouMean(key, Object.keys(members)) ?? []].flat().join("; ");
    }
    if (value !== undefined && typeof value !== members[key]) {
      return `"${key}" must be of type ${members[key]}`;
    }
  }
  const required = ["name", "description", "parameters", "apply", ...(phase === "setup" ? ["plan"] : [])];
  const missing = required.find((key) => !declaration[key]);
  if (missing) {
    return `"${missing}" is missing`;
  }
  if (!/^[a-z][a-z0-9-]*$/.test(String(name))) {
    return "a name has lower-case letters, digits and hyphens";
  }
  if (!isObject(parameters) || parameters.type !== "object" || !isObject(parameters.properties)) {
    return '"parameters" must be a JSON Schema of type "object", with "properties"';
  }
  const { properties, required: needed = [] } = parameters;
  if (!Array.isArray(needed) || !needed.every((key) => Object.hasOwn(properties, key))) {
    return '"required" must list some of the "properties"';
  }
  if (declaration.variadic && (Object.values(properties).at(-1) as Schema | undefined)?.type !== "array") {
    return 'the last parameter of a "variadic" operation must be of type "array"';
  }
  for (const [key, schema] of Object.entries(properties)) {
    const complaint = isObject(schema) ? checkSchema(schema) : "it is not an object";
    if (complaint) {
      return `the schema of the parameter "${key}" is invalid: ${complaint}`;
    }
  }
  return undefined;
}

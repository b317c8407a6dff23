// Turns what a plugin or a library caller declares into an operation that the engine can rely on. Its functions are
// wrapped, so that their results are checked, their run time is limited, and their errors show no secret.

import { asInstallerError, InstallerError } from "../core/errors.ts";
import { isObject, type JsonObject } from "../core/json.ts";
import { Redactor, Secret } from "../core/secret.ts";
import { withDeadline } from "../core/wait.ts";
import type { Context, Operation } from "../operations/operation.ts";
import type { PlanContext } from "../operations/planning.ts";
import { LONG_TIMEOUT_SECONDS, SHORT_TIMEOUT_SECONDS } from "../system/exec/run.ts";
import { declarationProblem } from "./declaration-checks.ts";
import { checkEffects } from "./declared-effects.ts";
import { checkPostEffects } from "./declared-post-effects.ts";

/** How long a function that changes the machine may go on after a cancellation, before clean-up starts anyway. */
const GRACE_SECONDS = 10;

type DeclaredFunctions = Record<string, ((params: JsonObject, argument?: unknown) => unknown) | undefined>;

/** What a declared function must return. */
interface ResultRule {
  /** For the error message. */
  readonly expected: string;
  isValid(value: unknown): boolean;
  /** Stands in for a result of `undefined`. */
  readonly fallback?: unknown;
}

/** `origin` is what messages call the plugin. Throws if the declaration is malformed. */
export function toOperation(declaration: unknown, origin: string): Operation {
  const hasName = isObject(declaration) && typeof declaration.name === "string";
  const where = hasName ? `${origin}, operation ${JSON.stringify(declaration.name)}` : origin;
  const problem = declarationProblem(declaration);
  if (problem) {
    throw new InstallerError("recipe", `${where}: ${problem}`);
  }

  const declared = declaration as DeclaredFunctions;
  const checked = (member: string, rule: ResultRule) => withCheckedResult(declared, member, rule, where);
  const toolNames: ResultRule = { expected: "a list of names", isValid: isListOf(isString), fallback: [] };
  return {
    ...declared,
    isExternal: true,
    check: checked("check", {
      expected: "a list of { parameter, message }",
      isValid: isListOf(isFinding),
      fallback: [],
    }),
    tools: checked("tools", toolNames),
    targetTools: checked("targetTools", toolNames),
    seconds: checked("seconds", { expected: "a positive number", isValid: isPositiveNumber }),
    effects: checked("effects", {
      expected: "an object",
      isValid: (value) => isEffects(value, declaration as Operation),
    }),
    isLeftover: checked("isLeftover", { expected: "true or false", isValid: isBoolean, fallback: false }),
    writesBootMenu: checked("writesBootMenu", { expected: "a path", isValid: isString }),
    plan: withTimeLimit(declared, "plan", SHORT_TIMEOUT_SECONDS, 0),
    afterUnpack: withTimeLimit(declared, "afterUnpack", SHORT_TIMEOUT_SECONDS, GRACE_SECONDS),
    afterSteps: withTimeLimit(declared, "afterSteps", LONG_TIMEOUT_SECONDS, GRACE_SECONDS),
    beforeInitramfs: withTimeLimit(declared, "beforeInitramfs", SHORT_TIMEOUT_SECONDS, GRACE_SECONDS),
    apply: withTimeLimit(declared, "apply", LONG_TIMEOUT_SECONDS, GRACE_SECONDS),
  } as unknown as Operation;
}

/** Wraps a member that returns a value, so that an invalid value is an error. Undefined if it is not declared. */
function withCheckedResult(declared: DeclaredFunctions, member: string, rule: ResultRule, where: string) {
  if (!declared[member]) {
    return undefined;
  }
  return (params: JsonObject, argument?: unknown): unknown => {
    try {
      const value = declared[member]?.(params, argument);
      if (value === undefined || rule.isValid(value)) {
        return value ?? rule.fallback;
      }
      throw new Error(`it did not give ${rule.expected}`);
    } catch (error) {
      const { message } = withoutSecrets(error, params);
      throw new InstallerError("recipe", `${where}: "${member}" failed: ${message}`);
    }
  };
}

/** Wraps a member that does work, so that the wait ends at a deadline or after a cancellation. Undefined if it is not declared. */
function withTimeLimit(declared: DeclaredFunctions, member: string, seconds: number, graceSeconds: number) {
  if (!declared[member]) {
    return undefined;
  }
  return async (params: JsonObject, context: Context | PlanContext): Promise<unknown> => {
    const { signal } = "host" in context ? context.host : context;
    const work = async (): Promise<unknown> => declared[member]?.(params, context);
    try {
      return await withDeadline(work(), seconds, signal, graceSeconds);
    } catch (error) {
      throw withoutSecrets(error, params);
    }
  };
}

const isString = (value: unknown): boolean => typeof value === "string";
const isBoolean = (value: unknown): boolean => typeof value === "boolean";
const isPositiveNumber = (value: unknown): boolean => Number.isFinite(value) && Number(value) > 0;

function isListOf(isItem: (item: unknown) => boolean): (value: unknown) => boolean {
  return (value) => Array.isArray(value) && value.every(isItem);
}

function isFinding(item: unknown): boolean {
  return isObject(item) && typeof item.parameter === "string" && typeof item.message === "string";
}

/** Returns the error with each secret among `params` masked in its message and hint. */
function withoutSecrets(error: unknown, params: JsonObject): InstallerError {
  const redactor = new Redactor();
  for (const value of Object.values(params).flat()) {
    if (value instanceof Secret && value.isLoaded) {
      redactor.add(value.reveal());
    }
  }

  const original = asInstallerError(error);
  const message = redactor.mask(original.message);
  const hint = original.hint && redactor.mask(original.hint);
  if (message === original.message && hint === original.hint) {
    return original;
  }
  return new InstallerError(original.category, message, { hint });
}

function isEffects(value: unknown, { phase }: Operation): boolean {
  if (!isObject(value)) {
    return false;
  }
  const check = phase === "setup" ? checkEffects : checkPostEffects;
  check(value);
  return true;
}

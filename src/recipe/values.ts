// Judges single values against their schemas, with ajv.

import { messageOf } from "../core/errors.ts";
import type { Schema } from "../core/schema.ts";
import { compile } from "./compiler.ts";

/** By the result of `rulesOf`. */
const validators = new Map<string, (value: unknown) => boolean>();

/** A schema as JSON text without its title and description, so that schemas with the same rules share a validator. */
export function rulesOf({ title: _title, description: _description, ...rules }: Schema): string {
  return JSON.stringify(rules);
}

export function admits(schema: Schema, value: unknown): boolean {
  const rules = rulesOf(schema);
  const validate = validators.get(rules) ?? compile(rules);
  validators.set(rules, validate);
  return validate(value);
}

/** What is wrong with a schema, if anything. */
export function schemaProblem(schema: object): string | undefined {
  try {
    compile(rulesOf(schema));
    return undefined;
  } catch (error) {
    return messageOf(error);
  }
}

/** The number or boolean that text in quotes stands for, if any. */
export function unquoted(text: string): number | boolean | undefined {
  const trimmed = text.trim();
  if (/^-?\d+(\.\d+)?$/.test(trimmed)) {
    return Number(trimmed);
  }
  if (trimmed === "true" || trimmed === "false") {
    return trimmed === "true";
  }
  return undefined;
}

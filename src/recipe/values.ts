import { messageOf } from "../core/errors.ts";
import type { Schema } from "../core/schema.ts";
import { compile } from "./compiler.ts";

const validators = new Map<string, (value: unknown) => boolean>();

/** A schema in JSON, without its wording. Schemas that differ only in that share one validator. */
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
export function checkSchema(schema: object): string | undefined {
  try {
    compile(rulesOf(schema));
    return undefined;
  } catch (error) {
    return messageOf(error);
  }
}

/** The number or truth value that text in quotes stands for, if any. */
export function unquoted(text: string): number | boolean | undefined {
  const bare = text.trim();
  if (/^-?\d+(\.\d+)?$/.test(bare)) {
    return Number(bare);
  }
  return bare === "true" || bare === "false" ? bare === "true" : undefined;
}

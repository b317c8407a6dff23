import { Ajv, type ValidateFunction } from "ajv";
import { messageOf } from "../core/errors.ts";
import type { Schema } from "../core/schema.ts";

const ajv = new Ajv({
  strict: true,
  strictTypes: false,
  validateSchema: false,
  meta: false,
  messages: false,
  // Each validator runs a few times, so compiling is what costs.
  code: { optimize: false },
});
const validators = new Map<string, ValidateFunction>();

/** Whether a schema admits a value. Schemas that differ only in their wording share one validator. */
export function admits(schema: Schema, value: unknown): boolean {
  const { title: _title, description: _description, ...rules } = schema;
  const key = JSON.stringify(rules);
  const validate = validators.get(key) ?? ajv.compile(rules);
  validators.set(key, validate);
  return validate(value);
}

/** What is wrong with a schema, if anything. */
export function checkSchema(schema: object): string | undefined {
  try {
    ajv.compile(schema);
    return undefined;
  } catch (error) {
    return messageOf(error);
  }
}

/** The number or truth value that text in quotes stands for, if any. */
export function unquoted(text: string): number | boolean | undefined {
  const bare = text.trim();
  if (/^-?\d+(\.\d+)?$/.test(bare)) return Number(bare);
  return bare === "true" || bare === "false" ? bare === "true" : undefined;
}

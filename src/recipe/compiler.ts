// Loading ajv and compiling took most of `validate`, so the build puts utils/precompile.js's output in this file's place.
import { Ajv } from "ajv";

export const AJV_OPTIONS = {
  strict: true,
  strictTypes: false,
  validateSchema: false,
  meta: false,
  messages: false,
} as const;

const ajv = new Ajv(AJV_OPTIONS);

/** The validator of a schema in JSON. Throws if that is no valid schema. */
export function compile(schema: string): (value: unknown) => boolean {
  return ajv.compile(JSON.parse(schema));
}

// Compiles a JSON Schema into a validator. Loading ajv and compiling would take most of the time of `validate`, so
// the build replaces this module with validators that utils/precompile.js has compiled ahead.

import { Ajv } from "ajv";

export const AJV_OPTIONS = {
  strict: true,
  strictTypes: false,
  validateSchema: false,
  meta: false,
  messages: false,
} as const;

const ajv = new Ajv(AJV_OPTIONS);

/** Takes the schema as JSON text. Throws if the schema is invalid. */
export function compile(schema: string): (value: unknown) => boolean {
  return ajv.compile(JSON.parse(schema));
}

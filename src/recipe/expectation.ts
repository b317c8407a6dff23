import type { Schema } from "../core/schema.ts";
import { listOf, nearest } from "../core/suggest.ts";

const TYPE_NAMES: Readonly<Record<string, string>> = {
  string: "text",
  number: "a number",
  integer: "a whole number",
  boolean: "true or false",
  array: "a list",
  object: "an object",
};

/** What a schema admits, in words that follow "expected". */
export function expectation(schema: Schema): string {
  if (schema.title) {
    return schema.title;
  }
  if (schema.enum) {
    return listOf(
      schema.enum.map((value) => JSON.stringify(value)),
      "or",
    );
  }
  if (schema.anyOf) {
    return listOf(schema.anyOf.map(expectation), "or");
  }
  if (schema.type === "array" && schema.items && schema.items.type !== "object") {
    return `a list${schema.minItems ? " that is not empty" : ""}, each item ${expectation(schema.items)}`;
  }
  return TYPE_NAMES[schema.type ?? ""] ?? "a value";
}

const LONGEST_SHOWN = 60;

export function show(value: unknown): string {
  if (Array.isArray(value)) {
    return value.length === 0 ? "an empty list" : "a list";
  }
  if (typeof value === "object" && value !== null) {
    return "an object";
  }
  if (typeof value !== "string") {
    return String(value);
  }
  return JSON.stringify(value.length > LONGEST_SHOWN ? `${value.slice(0, LONGEST_SHOWN)}…` : value);
}

export function didYouMean(word: unknown, known: Iterable<unknown>): string | undefined {
  const close = typeof word === "string" && nearest(word, Array.from(known, String));
  return close ? `did you mean "${close}"?` : undefined;
}

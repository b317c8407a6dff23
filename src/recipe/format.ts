import { isObject } from "../core/json.ts";

const WIDTH = 100;

/** JSON in which whatever fits on a line stands on one, but each item of a top-level list has its own. */
export function formatRecipe(value: unknown, indent = "", lead = 0): string {
  const members = membersOf(value);
  const flat = inline(value);
  const isSection = indent === "" || (indent.length === 2 && Array.isArray(value));
  if (!members?.length || (!isSection && lead + flat.length < WIDTH)) {
    return flat;
  }
  const inner = `${indent}  `;
  const lines = members.map(
    ([key, item]) => inner + key + formatRecipe(item, inner, inner.length + key.length),
  );
  const [open, close] = Array.isArray(value) ? "[]" : "{}";
  return `${open}\n${lines.join(",\n")}\n${indent}${close}`;
}

function inline(value: unknown): string {
  const text = membersOf(value)
    ?.map(([key, item]) => key + inline(item))
    .join(", ");
  if (text === undefined) {
    return JSON.stringify(value);
  }
  return Array.isArray(value) ? `[${text}]` : `{ ${text} }`;
}

/** Each with what is written before it. */
function membersOf(value: unknown): [string, unknown][] | undefined {
  if (Array.isArray(value)) {
    return value.map((item) => ["", item]);
  }
  if (!isObject(value)) {
    return undefined;
  }
  const defined = Object.entries(value).filter(([, item]) => item !== undefined);
  return defined.map(([key, item]) => [`${JSON.stringify(key)}: `, item]);
}

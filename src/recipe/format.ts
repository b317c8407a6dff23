// Lays out a recipe's JSON for people to edit, with about one step to a line.

import { isObject } from "../core/json.ts";

const WIDTH = 100;
const INDENT = "  ";

/** An item of a list, or a member of an object. */
interface Member {
  /** What is written before the value: `"key": `, or nothing in a list. */
  readonly prefix: string;
  readonly value: unknown;
}

/** Whatever fits on a line is written on one, except that the recipe and its top-level lists are always broken. */
export function formatRecipe(recipe: unknown): string {
  return formatValue(recipe, 0, 0);
}

/** `column` is where the value starts on its line. */
function formatValue(value: unknown, depth: number, column: number): string {
  const members = membersOf(value);
  const oneLine = formatInline(value);
  const isAlwaysBroken = depth === 0 || (depth === 1 && Array.isArray(value));
  const staysOnOneLine = !isAlwaysBroken && column + oneLine.length < WIDTH;
  if (!members?.length || staysOnOneLine) {
    return oneLine;
  }

  const lines = members.map((member) => {
    const start = INDENT.repeat(depth + 1) + member.prefix;
    return start + formatValue(member.value, depth + 1, start.length);
  });
  const body = `\n${lines.join(",\n")}\n${INDENT.repeat(depth)}`;
  return Array.isArray(value) ? `[${body}]` : `{${body}}`;
}

function formatInline(value: unknown): string {
  const members = membersOf(value);
  if (!members) {
    return JSON.stringify(value);
  }
  const body = members.map((member) => member.prefix + formatInline(member.value)).join(", ");
  return Array.isArray(value) ? `[${body}]` : `{ ${body} }`;
}

/** Returns undefined for a value that is neither a list nor an object. */
function membersOf(value: unknown): Member[] | undefined {
  if (Array.isArray(value)) {
    return value.map((item) => ({ prefix: "", value: item }));
  }
  if (!isObject(value)) {
    return undefined;
  }
  const defined = Object.entries(value).filter(([, item]) => item !== undefined);
  return defined.map(([key, item]) => ({ prefix: `${JSON.stringify(key)}: `, value: item }));
}

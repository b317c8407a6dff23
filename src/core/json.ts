export type JsonObject = Record<string, unknown>;

export function isObject(value: unknown): value is JsonObject {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** The object in a text from elsewhere, or an empty one. */
export function objectIn(text: string): JsonObject {
  try {
    const value: unknown = JSON.parse(text);
    return isObject(value) ? value : {};
  } catch {
    return {};
  }
}

/** What a path such as `items.0.name` leads to, if anything. */
export function memberAt(value: unknown, path: string): unknown {
  return path
    .split(".")
    .reduce(
      (holder, key) => (typeof holder === "object" && holder ? Reflect.get(holder, key) : undefined),
      value,
    );
}

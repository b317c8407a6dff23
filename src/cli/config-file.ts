import { dirname, resolve } from "node:path";
import type { JsonObject } from "../core/json.ts";
import type { ObjectSchema } from "../core/schema.ts";
import { Document } from "../recipe/document.ts";
import { Findings } from "../recipe/findings.ts";
import { Reader } from "../recipe/reader.ts";
import { readDocument } from "./input.ts";

/** Read like a recipe. Its text values are files, which are found from its own folder. */
export async function readConfig(
  path: string,
  schema: ObjectSchema,
  signal: AbortSignal,
): Promise<JsonObject> {
  const document = new Document(await readDocument(resolve(path), "the config file", signal), path);
  const findings = new Findings(document);
  const { root } = document;
  const values = new Reader(findings).object(
    { node: root, place: { offset: root.offset, label: "" } },
    schema,
  );
  findings.throwIfAny();
  const anchored = (value: unknown): unknown => {
    if (Array.isArray(value)) {
      return value.map(anchored);
    }
    const isDescriptor = /^\d+$/.test(String(value));
    return typeof value === "string" && !isDescriptor ? resolve(dirname(path), value) : value;
  };
  return Object.fromEntries(Object.entries(values ?? {}).map(([key, value]) => [key, anchored(value)]));
}

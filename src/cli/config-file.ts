import { dirname, resolve } from "node:path";
import type { JsonObject } from "../core/json.ts";
import type { ObjectSchema } from "../core/schema.ts";
import { Document } from "../recipe/document.ts";
import { Findings } from "../recipe/findings.ts";
import { Reader } from "../recipe/reader.ts";
import { readDocument } from "./input.ts";

/** Reads the config file with the recipes' reader, so its syntax and its errors are those of a recipe. */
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

  const entries = Object.entries(values ?? {}).map(([key, value]) => [
    key,
    resolvePaths(value, dirname(path)),
  ]);
  return Object.fromEntries(entries);
}

/** Every string in the config file is a path, relative to the file's folder, or the number of a descriptor. */
function resolvePaths(value: unknown, folder: string): unknown {
  if (Array.isArray(value)) {
    return value.map((item) => resolvePaths(item, folder));
  }
  const isPath = typeof value === "string" && !/^\d+$/.test(value);
  return isPath ? resolve(folder, value) : value;
}

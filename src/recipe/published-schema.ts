import type { JsonObject } from "../core/json.ts";
import type { ObjectSchema, Schema } from "../core/schema.ts";
import type { Operation } from "../operations/operation.ts";
import type { Registry } from "../operations/registry.ts";
import { postStepSchema, recipeSchema, setupStepSchema } from "./schema.ts";

const DRAFT = "http://json-schema.org/draft-07/schema#";

/** The JSON Schemas for editors and front ends, by file name. Each stands alone. */
export function publishedSchemas(registry: Registry): Record<string, JsonObject> {
  const setupStep = stepSchema(setupStepSchema, [...registry.setup.values()]);
  const postStep = stepSchema(postStepSchema, [...registry.postInstallation.values()]);
  const { properties } = recipeSchema;
  return {
    "recipe.schema.json": {
      $schema: DRAFT,
      title: "installer recipe",
      ...recipeSchema,
      properties: {
        ...mapValues(properties, lenient),
        setup: { ...lenient(properties.setup), items: setupStep },
        postInstallation: { ...lenient(properties.postInstallation), items: postStep },
      },
    },
    "setup-step.schema.json": { $schema: DRAFT, title: "installer setup step", ...setupStep },
    "post-installation-step.schema.json": {
      $schema: DRAFT,
      title: "installer post-installation step",
      ...postStep,
    },
  };
}

function stepSchema(envelope: ObjectSchema, operations: readonly Operation[]): JsonObject {
  return {
    ...envelope,
    properties: {
      ...envelope.properties,
      operation: { ...envelope.properties.operation, enum: operations.map(({ name }) => name) },
    },
    allOf: operations.map((operation) => ({
      if: { properties: { operation: { const: operation.name } }, required: ["operation"] },
      // biome-ignore lint/suspicious/noThenProperty: JSON Schema's keyword
      then: {
        properties: {
          operation: { description: operation.description },
          params: { anyOf: parameterForms(operation) },
        },
        required: operation.phase === "setup" && !operation.ignoresDisk ? ["disk", "params"] : ["params"],
      },
    })),
  };
}

function parameterForms({ parameters, variadic, olderForm }: Operation): JsonObject[] {
  const { properties, required = [] } = parameters;
  const listForm = (order: readonly string[]): JsonObject => {
    const items = order.map((name) => lenient(properties[name] ?? {}));
    const rest = variadic ? items.pop()?.items : false;
    const minItems = order.slice(0, items.length).filter((name) => required.includes(name)).length;
    return {
      type: "array",
      ...(items.length > 0 ? { items, minItems, additionalItems: rest } : { items: rest }),
    };
  };
  return [
    listForm(Object.keys(properties)),
    ...(olderForm ? [listForm(olderForm.order)] : []),
    lenient(parameters),
  ];
}

/** Adds the two liberties that Albius's own recipes take: a whole number in quotes, and null for a list. */
function lenient(schema: Schema): JsonObject {
  if (schema.type === "integer") {
    return { ...schema, type: ["integer", "string"], pattern: "^[0-9]+$" };
  }
  if (schema.type === "array") {
    return { ...schema, type: ["array", "null"] };
  }
  return { ...schema, ...(schema.properties && { properties: mapValues(schema.properties, lenient) }) };
}

function mapValues(
  schemas: Readonly<Record<string, Schema>>,
  change: (schema: Schema) => JsonObject,
): JsonObject {
  return Object.fromEntries(Object.entries(schemas).map(([name, schema]) => [name, change(schema)]));
}

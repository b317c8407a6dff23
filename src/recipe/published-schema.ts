import type { JsonObject } from "../core/json.ts";
import type { ObjectSchema, Schema } from "../core/schema.ts";
import type { Operation } from "../operations/operation.ts";
import type { Registry } from "../operations/registry.ts";
import { postStepSchema, recipeSchema, setupStepSchema } from "./schema.ts";

const JSON_SCHEMA_DRAFT = "http://json-schema.org/draft-07/schema#";

/** The JSON Schemas for editors and front ends, by file name. None refers to another. */
export function publishedSchemas(registry: Registry): Record<string, JsonObject> {
  const setupStep = stepSchema(setupStepSchema, [...registry.setup.values()]);
  const postStep = stepSchema(postStepSchema, [...registry.postInstallation.values()]);
  const { properties } = recipeSchema;
  return {
    "recipe.schema.json": {
      $schema: JSON_SCHEMA_DRAFT,
      title: "installer recipe",
      ...recipeSchema,
      properties: {
        ...mapValues(properties, lenient),
        setup: { ...lenient(properties.setup), items: setupStep },
        postInstallation: { ...lenient(properties.postInstallation), items: postStep },
      },
    },
    "setup-step.schema.json": { $schema: JSON_SCHEMA_DRAFT, title: "installer setup step", ...setupStep },
    "post-installation-step.schema.json": {
      $schema: JSON_SCHEMA_DRAFT,
      title: "installer post-installation step",
      ...postStep,
    },
  };
}

/** Extends what all steps have in `common` with the parameters of each operation. */
function stepSchema(common: ObjectSchema, operations: readonly Operation[]): JsonObject {
  return {
    ...common,
    properties: {
      ...common.properties,
      operation: { ...common.properties.operation, enum: operations.map(({ name }) => name) },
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

/** The ways to write an operation's `params`: as a list, as its older list, or as an object. */
function parameterForms(operation: Operation): JsonObject[] {
  const { parameters, olderForm } = operation;
  return [
    listForm(operation, Object.keys(parameters.properties)),
    ...(olderForm ? [listForm(operation, olderForm.order)] : []),
    lenient(parameters),
  ];
}

function listForm({ parameters, variadic }: Operation, order: readonly string[]): JsonObject {
  const { properties, required = [] } = parameters;
  const items = order.map((name) => lenient(properties[name] ?? {}));
  // A variadic operation's last parameter is a list, whose items follow the other parameters directly.
  const additionalItems = variadic ? items.pop()?.items : false;
  if (items.length === 0) {
    return { type: "array", items: additionalItems };
  }
  const minItems = order.slice(0, items.length).filter((name) => required.includes(name)).length;
  return { type: "array", items, minItems, additionalItems };
}

/** Also admits two forms that Albius's own recipes use: a whole number in quotes, and null for a list. */
function lenient(schema: Schema): JsonObject {
  if (schema.type === "integer") {
    return { ...schema, type: ["integer", "string"], pattern: "^[0-9]+$" };
  }
  if (schema.type === "array") {
    return { ...schema, type: ["array", "null"] };
  }
  if (schema.properties) {
    return { ...schema, properties: mapValues(schema.properties, lenient) };
  }
  return { ...schema };
}

function mapValues(
  schemas: Readonly<Record<string, Schema>>,
  change: (schema: Schema) => JsonObject,
): JsonObject {
  return Object.fromEntries(Object.entries(schemas).map(([name, schema]) => [name, change(schema)]));
}

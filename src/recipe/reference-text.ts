import type { ObjectSchema } from "../core/schema.ts";
import type { Operation } from "../operations/operation.ts";
import type { Registry } from "../operations/registry.ts";
import { expectation } from "./expectation.ts";
import {
  diskSchema,
  installationSchema,
  matchSchema,
  mountpointSchema,
  postStepSchema,
  recipeSchema,
  setupStepSchema,
  verifySchema,
} from "./schema.ts";

/** The objects whose keys are listed, by their headings. */
const OBJECTS: Readonly<Record<string, ObjectSchema>> = {
  "The recipe": recipeSchema,
  "A disk": diskSchema,
  "Its `match`": matchSchema,
  "A setup step": setupStepSchema,
  "A mountpoint": mountpointSchema,
  "The installation": installationSchema,
  "Its `verify`": verifySchema,
  "A post-installation step": postStepSchema,
};

/** The reference part of RECIPE.md, which `npm run generate` writes. */
export function referenceText(registry: Registry): string {
  return [
    "## Keys",
    "A `?` marks what is optional.",
    ...Object.entries(OBJECTS).flatMap(([title, schema]) => [`### ${title}`, table("Key", schema)]),
    "## Setup operations",
    ...[...registry.setup.values()].flatMap(operationSection),
    "## Post-installation operations",
    ...[...registry.postInstallation.values()].flatMap(operationSection),
  ].join("\n\n");
}

function operationSection({ name, description, parameters, variadic }: Operation): string[] {
  const list = Object.keys(parameters.properties).map((key) => markIfOptional(key, parameters));
  return [
    `### ${name}`,
    `\`[${list.join(", ")}${variadic ? "…" : ""}]\` ${description}`,
    table("Parameter", parameters),
  ];
}

function markIfOptional(name: string, { required = [] }: ObjectSchema): string {
  return required.includes(name) ? name : `${name}?`;
}

function table(heading: string, schema: ObjectSchema): string {
  const rows = Object.entries(schema.properties).map(
    ([name, property]) =>
      `| \`${markIfOptional(name, schema)}\` | ${expectation(property)} | ${property.description ?? ""} |`,
  );
  return [`| ${heading} | Value | Meaning |`, "|---|---|---|", ...rows].join("\n");
}

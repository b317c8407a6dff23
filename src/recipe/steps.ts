import type { Node } from "jsonc-parser";
import type { JsonObject } from "../core/json.ts";
import type { ObjectSchema } from "../core/schema.ts";
import type { Operation } from "../operations/operation.ts";
import { disk } from "../operations/parameters.ts";
import type { Registry } from "../operations/registry.ts";
import { didYouMean, show } from "./expectation.ts";
import { type Place, within } from "./findings.ts";
import type { Field, Fields, Reader } from "./reader.ts";
import type { PostStep, SetupStep, Step } from "./recipe.ts";
import { postStepSchema, setupStepSchema } from "./schema.ts";

export type Placed<T> = T & { readonly place: Place };

export function readSetupStep(
  reader: Reader,
  field: Field,
  registry: Registry,
): Placed<SetupStep> | undefined {
  const read = readStep(reader, field, setupStepSchema, registry.setup, registry.postInstallation);
  if (!read) {
    return undefined;
  }
  const { step, fields } = read;
  if (step.operation.ignoresDisk) {
    return step;
  }
  const diskOnly = { ...setupStepSchema, properties: { disk }, required: ["disk"] };
  const values = reader.values(fields, diskOnly, false, (name) =>
    within(step.place, step.place.offset, name),
  );
  return { ...step, disk: values.disk as string | undefined };
}

export function readPostStep(reader: Reader, field: Field, registry: Registry): Placed<PostStep> | undefined {
  const read = readStep(reader, field, postStepSchema, registry.postInstallation, registry.setup);
  if (!read) {
    return undefined;
  }
  const { chroot, root } = postStepSchema.properties;
  const values = reader.values(
    read.fields,
    { ...postStepSchema, properties: { chroot, root } },
    false,
    () => field.place,
  );
  return { ...read.step, chroot: values.chroot === true, root: (values.root ?? "a") as PostStep["root"] };
}

function readStep<Op extends Operation>(
  reader: Reader,
  field: Field,
  schema: ObjectSchema,
  operations: ReadonlyMap<string, Op>,
  otherPhase: ReadonlyMap<string, Operation>,
): { step: Placed<Step<Op>>; fields: Fields } | undefined {
  const [, nameNode] =
    field.node.children?.find(({ children }) => /^operation$/i.test(children?.[0]?.value))?.children ?? [];
  const name: unknown = nameNode?.value;
  const operation = typeof name === "string" ? operations.get(name) : undefined;
  const place = operation
    ? { ...field.place, label: `${field.place.label} (${operation.name})` }
    : field.place;
  const fields = reader.fields({ node: field.node, place }, Object.keys(schema.properties));
  if (!fields) {
    return undefined;
  }
  if (!operation) {
    const misplaced = typeof name === "string" && otherPhase.get(name);
    reader.findings.error(
      { ...place, offset: nameNode?.offset ?? place.offset },
      typeof name === "string"
        ? `unknown operation ${show(name)}`
        : 'expected "operation" with the name of one',
      misplaced
        ? `it belongs in "${misplaced.phase}"`
        : (didYouMean(name, operations.keys()) ?? "RECIPE.md lists the operations"),
    );
    return undefined;
  }
  const params = readParameters(reader, operation, fields.get("params")?.node, place);
  return { step: { operation, params, place, where: reader.findings.where(place) }, fields };
}

function readParameters(
  reader: Reader,
  operation: Operation,
  node: Node | undefined,
  step: Place,
): JsonObject {
  const { findings } = reader;
  const errorsBefore = findings.errorCount;
  const { properties, required = [] } = operation.parameters;
  const here = { ...step, offset: node?.offset ?? step.offset };
  if (node && node.type !== "array" && node.type !== "object") {
    findings.error(within(step, node.offset, "params"), "expected a list or an object");
    return {};
  }

  const isList = node?.type !== "object";
  const older = isList && (node?.children?.length ?? 0) < required.length ? operation.olderForm : undefined;
  const order = older?.order ?? Object.keys(properties);
  const placeOf = (name: string, offset = here.offset): Place =>
    within(
      step,
      offset,
      isList && !operation.variadic ? `parameter ${order.indexOf(name) + 1} (${name})` : `parameter ${name}`,
    );
  const fields = isList
    ? nameItems(reader, operation, node?.children ?? [], order, here, placeOf)
    : (reader.fields({ node, place: here }, order, "parameter") ?? new Map<string, Field>());

  // A list that is missing or null is empty, as in Albius.
  const emptyLists = required.filter(
    (name) => properties[name]?.type === "array" && !properties[name].minItems,
  );
  const implied = { ...Object.fromEntries(emptyLists.map((name) => [name, []])), ...older?.implies };
  const schema = { ...operation.parameters, required: required.filter((name) => !(name in implied)) };
  const discreet = Object.values(properties).some(({ writeOnly }) => writeOnly);
  const params = { ...implied, ...reader.values(fields, schema, discreet, placeOf) };

  for (const finding of findings.errorCount === errorsBefore ? (operation.check?.(params) ?? []) : []) {
    const place = fields.get(finding.parameter)?.place ?? placeOf(finding.parameter);
    if (finding.warning) {
      findings.warn(place, finding.message);
    } else {
      findings.error(place, finding.message, finding.hint);
    }
  }
  return params;
}

/** Gives the items of Albius's list form their names. */
function nameItems(
  reader: Reader,
  operation: Operation,
  items: readonly Node[],
  order: readonly string[],
  list: Place,
  placeOf: (name: string, offset: number) => Place,
): Fields {
  const last = order.length - 1;
  const rest: Node = { type: "array", offset: list.offset, length: 0, children: items.slice(last) };
  const nodes = operation.variadic ? [...order.slice(0, last).map((_, index) => items[index]), rest] : items;
  const surplus = nodes[order.length];
  if (surplus) {
    reader.findings.error(
      within(list, surplus.offset, `parameter ${order.length + 1}`),
      `expected at most ${order.length} (${order.join(", ")}), got ${nodes.length}`,
    );
  }
  return new Map(
    order.flatMap((name, index) => {
      const node = nodes[index];
      return node && node.type !== "null" ? [[name, { node, place: placeOf(name, node.offset) }]] : [];
    }),
  );
}

// Reads the steps of a recipe: which operation each names, and what it acts on.

import type { Node } from "jsonc-parser";
import type { ObjectSchema } from "../core/schema.ts";
import type { Operation } from "../operations/operation.ts";

import { disk } from "../operations/parameters.ts";
import type { Registry } from "../operations/registry.ts";
import { didYouMean, show } from "./expectation.ts";
import { type Findings, type Place, type Placed, within } from "./findings.ts";
import type { Field, Fields, Reader } from "./reader.ts";
import type { PostStep, SetupStep, Step } from "./recipe.ts";
import { postStepSchema, setupStepSchema } from "./schema.ts";
import { readParameters } from "./step-parameters.ts";

/** The operations that a step may name, and those that it may have been confused with. */
interface PhaseOperations<Op extends Operation> {
  readonly thisPhase: ReadonlyMap<string, Op>;
  readonly otherPhase: ReadonlyMap<string, Operation>;
}

export function readSetupStep(
  reader: Reader,
  field: Field,
  registry: Registry,
): Placed<SetupStep> | undefined {
  const operations = { thisPhase: registry.setup, otherPhase: registry.postInstallation };
  const read = readStep(reader, field, setupStepSchema, operations);
  if (!read) {
    return undefined;
  }
  const { step, fields } = read;
  if (step.operation.ignoresDisk) {
    return step;
  }

  const schema = { ...setupStepSchema, properties: { disk }, required: ["disk"] };
  const placeOfMissing = (name: string): Place => within(step.place, step.place.offset, name);
  const values = reader.values(fields, schema, { placeOfMissing });
  return { ...step, disk: values.disk as string | undefined };
}

export function readPostStep(reader: Reader, field: Field, registry: Registry): Placed<PostStep> | undefined {
  const operations = { thisPhase: registry.postInstallation, otherPhase: registry.setup };
  const read = readStep(reader, field, postStepSchema, operations);
  if (!read) {
    return undefined;
  }
  const { step, fields } = read;

  const { chroot, root } = postStepSchema.properties;
  const schema = { ...postStepSchema, properties: { chroot, root } };
  const values = reader.values(fields, schema, { placeOfMissing: () => field.place });
  return {
    ...step,
    chroot: values.chroot === true,
    root: (values.root ?? "a") as PostStep["root"],
  };
}

/** Reads what the steps of both phases have: the operation and its parameters. `fields` has the other keys too. */
function readStep<Op extends Operation>(
  reader: Reader,
  field: Field,
  schema: ObjectSchema,
  operations: PhaseOperations<Op>,
): { step: Placed<Step<Op>>; fields: Fields } | undefined {
  // The operation is looked up first, so that errors in the other keys can name it.
  const nameNode = findOperationName(field.node);
  const name: unknown = nameNode?.value;
  const operation = typeof name === "string" ? operations.thisPhase.get(name) : undefined;
  const place = operation
    ? { ...field.place, label: `${field.place.label} (${operation.name})` }
    : field.place;

  const fields = reader.fields({ node: field.node, place }, Object.keys(schema.properties));
  if (!fields) {
    return undefined;
  }
  if (!operation) {
    const namePlace = { ...place, offset: nameNode?.offset ?? place.offset };
    reportUnknownOperation(reader.findings, namePlace, name, operations);
    return undefined;
  }

  const params = readParameters(reader, operation, fields.get("params")?.node, place);
  return { step: { operation, params, place, where: reader.findings.where(place) }, fields };
}

/** Returns the value of the step's key `operation`, which may be in any letter case. */
function findOperationName(step: Node): Node | undefined {
  for (const member of step.children ?? []) {
    const [key, value] = member.children ?? [];
    if (/^operation$/i.test(key?.value)) {
      return value;
    }
  }
  return undefined;
}

function reportUnknownOperation(
  findings: Findings,
  place: Place,
  name: unknown,
  { thisPhase, otherPhase }: PhaseOperations<Operation>,
): void {
  const generalHint = "RECIPE.md lists the operations";
  if (typeof name !== "string") {
    findings.error(place, 'expected "operation" with the name of one', generalHint);
    return;
  }
  const misplaced = otherPhase.get(name);
  const hint = misplaced ? `it belongs in "${misplaced.phase}"` : didYouMean(name, thisPhase.keys());
  findings.error(place, `unknown operation ${show(name)}`, hint ?? generalHint);
}

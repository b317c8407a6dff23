// Reads a step's `params`, which are either a list in the operation's order, as in Albius, or an object by name.

import type { Node } from "jsonc-parser";
import type { JsonObject } from "../core/json.ts";
import type { ObjectSchema } from "../core/schema.ts";
import type { Operation } from "../operations/operation.ts";
import { type Findings, type Place, within } from "./findings.ts";
import type { Field, Fields, Reader } from "./reader.ts";

/** The parameters of a step by name, whichever way they were written. */
interface WrittenParameters {
  readonly fields: Fields;
  /** The values that an older list form has no place for. */
  readonly implied?: JsonObject;
  /** Where to report on a parameter that is not among `fields`. */
  placeOfMissing(name: string): Place;
}

/** `node` is undefined if the step has no `params`. Returns the valid parameters by name. */
export function readParameters(
  reader: Reader,
  operation: Operation,
  node: Node | undefined,
  step: Place,
): JsonObject {
  const { findings } = reader;
  const errorsBefore = findings.errorCount;
  if (node && node.type !== "array" && node.type !== "object") {
    findings.error(within(step, node.offset, "params"), "expected a list or an object");
    return {};
  }

  const place = { ...step, offset: node?.offset ?? step.offset };
  const written =
    node?.type === "object"
      ? readObjectForm(reader, operation, { node, place })
      : readListForm(findings, operation, node?.children ?? [], place);
  const { fields, placeOfMissing } = written;

  const { properties, required = [] } = operation.parameters;
  const defaults = { ...emptyListDefaults(operation.parameters), ...written.implied };
  const schema = { ...operation.parameters, required: required.filter((name) => !(name in defaults)) };
  const takesSecret = Object.values(properties).some(({ writeOnly }) => writeOnly);
  const params = { ...defaults, ...reader.values(fields, schema, { hideText: takesSecret, placeOfMissing }) };

  // An operation's own check relies on parameters that fit its schema.
  if (findings.errorCount === errorsBefore) {
    runOperationCheck(findings, operation, params, written);
  }
  return params;
}

function readObjectForm(reader: Reader, operation: Operation, object: Field): WrittenParameters {
  const names = Object.keys(operation.parameters.properties);
  return {
    fields: reader.fields(object, names, "parameter") ?? new Map<string, Field>(),
    placeOfMissing: (name) => within(object.place, object.place.offset, `parameter ${name}`),
  };
}

function readListForm(
  findings: Findings,
  operation: Operation,
  items: readonly Node[],
  list: Place,
): WrittenParameters {
  const { properties, required = [] } = operation.parameters;
  const olderForm = items.length < required.length ? operation.olderForm : undefined;
  const order = olderForm?.order ?? Object.keys(properties);
  const placeOf = (name: string, offset: number): Place => {
    const label = operation.variadic ? `parameter ${name}` : `parameter ${order.indexOf(name) + 1} (${name})`;
    return within(list, offset, label);
  };

  const nodes = operation.variadic ? groupVariadicItems(items, order, list) : items;
  const surplus = nodes[order.length];
  if (surplus) {
    findings.error(
      within(list, surplus.offset, `parameter ${order.length + 1}`),
      `expected at most ${order.length} (${order.join(", ")}), got ${nodes.length}`,
    );
  }

  const fields = new Map<string, Field>();
  for (const [index, name] of order.entries()) {
    const node = nodes[index];
    if (node && node.type !== "null") {
      fields.set(name, { node, place: placeOf(name, node.offset) });
    }
  }
  return { fields, implied: olderForm?.implies, placeOfMissing: (name) => placeOf(name, list.offset) };
}

/** Returns a node for each name in `order`. The last is a made-up list that holds all remaining items. */
function groupVariadicItems(
  items: readonly Node[],
  order: readonly string[],
  list: Place,
): (Node | undefined)[] {
  const lastIndex = order.length - 1;
  const leading = order.slice(0, lastIndex).map((_, index) => items[index]);
  const rest: Node = { type: "array", offset: list.offset, length: 0, children: items.slice(lastIndex) };
  return [...leading, rest];
}

/** As in Albius, a required list that is missing or null counts as empty, unless it must have items. */
function emptyListDefaults({ properties, required = [] }: ObjectSchema): JsonObject {
  const names = required.filter((name) => properties[name]?.type === "array" && !properties[name].minItems);
  return Object.fromEntries(names.map((name) => [name, []]));
}

function runOperationCheck(
  findings: Findings,
  operation: Operation,
  params: JsonObject,
  { fields, placeOfMissing }: WrittenParameters,
): void {
  for (const { parameter, message, hint, warning } of operation.check?.(params) ?? []) {
    const place = fields.get(parameter)?.place ?? placeOfMissing(parameter);
    if (warning) {
      findings.warn(place, message);
    } else {
      findings.error(place, message, hint);
    }
  }
}

// Compares what two versions offer as lists of facts, of which today's may have more.

import { expect } from "vitest";

/** Checks that today's facts include each of the release's. A failure lists the lost ones. */
export function expectNoneLost(released, today) {
  expect(released).not.toEqual([]);
  const kept = new Set(today);
  expect([...new Set(released)].filter((fact) => !kept.has(fact))).toEqual([]);
}

/** Each path in a JSON value with its type, such as `.disks[].bytes: number`. */
function shapeOf(value, path = "") {
  if (Array.isArray(value)) {
    return [`${path}: array`, ...value.flatMap((item) => shapeOf(item, `${path}[]`))];
  }
  if (value === null) {
    return [`${path}: null`];
  }
  const members = typeof value === "object" ? Object.entries(value) : [];
  return [`${path}: ${typeof value}`, ...members.flatMap(([key, item]) => shapeOf(item, `${path}.${key}`))];
}

export function expectShapeKept({ released, today }) {
  expectNoneLost(shapeOf(released), shapeOf(today));
}

/** Compares two streams of JSON lines: the shape of each type of event, and the steps' phases and names. */
export function expectEventsKept({ released, today }) {
  const factsOf = (stream) =>
    stream
      .trimEnd()
      .split("\n")
      .map((line) => JSON.parse(line))
      .flatMap((event) => [
        ...shapeOf(event, event.type),
        ...(event.phase ? [`${event.type} of ${event.phase} ${event.name}`] : []),
        ...(event.version ? [`version ${event.version}`] : []),
      ]);
  expectNoneLost(factsOf(released), factsOf(today));
}

/** The property names and fixed values that a JSON Schema admits, each with the properties that lead to it. */
export function vocabularyOf(schema, path = "") {
  if (typeof schema !== "object" || schema === null) {
    return [];
  }
  const { properties = {}, enum: values = [], const: constant, ...subschemas } = schema;
  const operation = schema.if?.properties?.operation?.const;
  const here = operation ? `${path}(${operation})` : path;
  return [
    ...[...values, ...(constant === undefined ? [] : [constant])].map((value) => `${here} = ${value}`),
    ...Object.entries(properties).flatMap(([name, property]) => [
      `${here}.${name}`,
      ...vocabularyOf(property, `${here}.${name}`),
    ]),
    ...Object.values(subschemas).flatMap((subschema) => vocabularyOf(subschema, here)),
  ];
}

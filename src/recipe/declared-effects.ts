// Checks what a plugin's `effects` returns. Recovery removes partitions and volumes according to that
// result, so a malformed one must be refused.

import { isObject } from "../core/json.ts";
import { Secret } from "../core/secret.ts";
import type { Effects } from "../operations/effects.ts";
import { end } from "../operations/parameters.ts";
import { admits } from "./values.ts";

type Test = (value: unknown) => boolean;

const isText: Test = (value) => typeof value === "string";
const isPartitionNumber: Test = (value) => Number.isInteger(value) && Number(value) >= 1;
const isPosition: Test = (value) => admits(end, value);

/** Returns a test for an object whose members pass these tests. A string in place of a test is the exact value. */
function shape(members: Readonly<Record<string, Test | string>>): Test {
  return (value) =>
    isObject(value) &&
    Object.entries(members).every(([key, test]) =>
      typeof test === "string" ? value[key] === test : test(value[key]),
    );
}

const PARTITION = { kind: "partition", number: isPartitionNumber };
const VOLUME_GROUP = { kind: "volume-group", name: isText };
const LOGICAL_VOLUME = { kind: "logical-volume", group: isText, name: isText };
const PHYSICAL_VOLUME = { kind: "physical-volume", device: isText };

/** The shapes that an item of each list may have. */
const SHAPES: Readonly<Record<keyof Effects, readonly Test[]>> = {
  makes: [
    shape({ kind: "partition", name: isText, start: isPosition, end: isPosition }),
    shape({ kind: "partition-table" }),
    shape({ kind: "array", name: isText }),
    shape(VOLUME_GROUP),
    shape(LOGICAL_VOLUME),
    shape(PHYSICAL_VOLUME),
  ],
  removes: [PARTITION, VOLUME_GROUP, LOGICAL_VOLUME, PHYSICAL_VOLUME].map(shape),
  renames: [PARTITION, VOLUME_GROUP, LOGICAL_VOLUME].map((renamed) => shape({ ...renamed, to: isText })),
  resizes: [shape({ number: isPartitionNumber, end: isPosition })],
  consumes: [shape({ device: isText, joins: (value) => value === undefined || isText(value) })],
  unlocks: [shape({ device: isText, password: (value) => value instanceof Secret })],
};

export function isEffects(value: unknown): boolean {
  return (
    isObject(value) &&
    Object.entries(value).every(([key, items]) => {
      const shapes = Object.hasOwn(SHAPES, key) ? SHAPES[key as keyof Effects] : undefined;
      return shapes && Array.isArray(items) && items.every((item) => shapes.some((fits) => fits(item)));
    })
  );
}

import { readFileSync } from "node:fs";
import { join } from "node:path";
import { Ajv } from "ajv";
import { expect } from "vitest";
import { PROJECT } from "./machine.ts";

const admits = new Ajv({ strictTypes: false }).compile(
  JSON.parse(readFileSync(join(PROJECT, "schemas/event.schema.json"))),
);

/** Parses an event stream, and checks what holds for every one. */
export function readEvents(text) {
  const events = text
    .trimEnd()
    .split("\n")
    .map((line) => JSON.parse(line));
  for (const event of events) {
    expect(admits(event), JSON.stringify(event)).toBe(true);
  }
  const of = (type) => events.filter((event) => event.type === type);
  expect([of("start"), of("end")]).toEqual([[events[0]], [events.at(-1)]]);
  expect(of("step-end").map(({ title }) => title)).toEqual(of("step-start").map(({ title }) => title));
  const percents = of("progress").map(({ percent }) => percent);
  expect(percents).toEqual(percents.toSorted((a, b) => a - b));
  return { events, of, percents, end: events.at(-1) };
}

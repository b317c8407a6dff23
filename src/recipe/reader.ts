import { getNodeValue, type Node } from "jsonc-parser";
import type { JsonObject } from "../core/json.ts";
import type { ObjectSchema, Schema } from "../core/schema.ts";
import { Secret, type SecretSource } from "../core/secret.ts";
import { listOf } from "../core/suggest.ts";
import { didYouMean, expectation, show } from "./expectation.ts";
import { type Findings, type Place, within } from "./findings.ts";
import { admits, unquoted } from "./values.ts";

/** A part of the syntax tree, and where it is. */
export interface Field {
  readonly node: Node;
  readonly place: Place;
}

export type Fields = ReadonlyMap<string, Field>;

/**
 * Turns syntax into values, led by their schemas. It is as lenient as Albius about form (keys in any
 * letter case, null for nothing) and takes numbers in quotes; ajv then judges each value. What is
 * wrong is noted and left out, so that reading goes on and finds the rest.
 */
export class Reader {
  readonly findings: Findings;
  readonly secrets: { secret: Secret; place: Place }[] = [];
  readonly devices: { text: string; place: Place }[] = [];

  constructor(findings: Findings) {
    this.findings = findings;
  }

  /** The members of an object, by the names that `known` spells them with. Without `known`, any name will do. */
  fields({ node, place }: Field, known?: readonly string[], noun = "key"): Fields | undefined {
    if (node.type !== "object") {
      return this.#mismatch({ node, place }, { type: "object" }, false);
    }
    const fields = new Map<string, Field>();
    const seen = new Set<string>();
    for (const [key, value] of (node.children ?? []).map(({ children = [] }) => children)) {
      if (!key || !value) {
        continue;
      }
      const written = String(key.value);
      const name = known ? known.find((other) => other.toLowerCase() === written.toLowerCase()) : written;
      const here = { ...place, offset: key.offset };
      if (name === undefined) {
        const hint = didYouMean(written, known ?? []) ?? `the ${noun}s are ${listOf(known ?? [], "and")}`;
        this.findings.error(here, `unknown ${noun} ${show(written)}`, hint);
      } else if (seen.has(name)) {
        this.findings.error(here, `the ${noun} ${show(written)} is given twice`);
      } else if (value.type !== "null") {
        fields.set(name, {
          node: value,
          place: within(place, value.offset, noun === "key" ? name : `${noun} ${name}`),
        });
      }
      if (name !== undefined) {
        seen.add(name);
      }
    }
    return fields;
  }

  /** The items of a list, each called `noun` and its number. */
  items(field: Field | undefined, schema: Schema, noun: string, parent?: Place, discreet = false): Field[] {
    if (!field) {
      return [];
    }
    const { node, place } = field;
    const { length } = node.children ?? [];
    if (node.type !== "array" || length < (schema.minItems ?? 0)) {
      return this.#mismatch(field, schema, discreet) ?? [];
    }
    if (length > (schema.maxItems ?? length)) {
      this.findings.error(place, `has ${length} items, and the limit is ${schema.maxItems}`);
      return [];
    }
    return (node.children ?? []).map((item, index) => ({
      node: item,
      place: within(parent ?? place, item.offset, `${noun} ${index + 1}`),
    }));
  }

  /** The valid values among `fields`. With `discreet`, no text is quoted, since a secret may be in the wrong place. */
  values(
    fields: Fields,
    schema: ObjectSchema,
    discreet: boolean,
    missing: (name: string) => Place,
  ): JsonObject {
    const values: JsonObject = {};
    for (const [name, property] of Object.entries(schema.properties)) {
      const field = fields.get(name);
      const value = field && this.value(field, property, discreet);
      if (value !== undefined) {
        values[name] = value;
      }
      if (field || !schema.required?.includes(name)) {
        continue;
      }
      this.findings.error(missing(name), `is missing; expected ${expectation(property)}`);
    }
    return values;
  }

  /** The valid members of an object; undefined if it is none. */
  object(field: Field, schema: ObjectSchema): JsonObject | undefined {
    const fields = this.fields(field, Object.keys(schema.properties));
    return (
      fields && this.values(fields, schema, false, (name) => within(field.place, field.node.offset, name))
    );
  }

  value(field: Field, schema: Schema, discreet = false): unknown {
    const { node, place } = field;
    if (schema.writeOnly) {
      return this.#secret(field, schema);
    }
    if (schema.type === "array") {
      return this.items(field, schema, "item", place, discreet).map((item) =>
        this.value(item, schema.items ?? {}, discreet),
      );
    }
    if (schema.type === "object" && schema.properties) {
      return this.object(field, schema as ObjectSchema);
    }
    const given: unknown = node.children ? getNodeValue(node) : node.value;
    const value = typeof given === "string" && !admits(schema, given) ? unquoted(given) : given;
    if (value === undefined || !admits(schema, value)) {
      return this.#mismatch(field, schema, discreet);
    }
    // Half a surrogate pair would reach a tool as U+FFFD.
    if (typeof value === "string" && /\p{Surrogate}/u.test(value)) {
      return this.#mismatch(field, { title: "valid Unicode" }, true);
    }
    if (schema.$comment === "device") {
      this.devices.push({ text: String(value), place });
    }
    return value;
  }

  #secret(field: Field, schema: Schema): Secret | undefined {
    const { children = [], type, value } = field.node;
    const [key, member] = children[0]?.children ?? [];
    const source: unknown =
      type === "object" && children.length === 1
        ? { [String(key?.value).toLowerCase()]: member?.value }
        : value;
    if (!admits(schema, source)) {
      this.findings.error(field.place, `expected ${expectation(schema)}`);
      return undefined;
    }
    const secret = new Secret(source as SecretSource);
    this.secrets.push({ secret, place: field.place });
    return secret;
  }

  #mismatch({ node, place }: Field, schema: Schema, discreet: boolean): undefined {
    const value: unknown = node.type === "array" ? node.children : node.type === "object" ? {} : node.value;
    const hint = schema.enum && didYouMean(value, schema.enum);
    const got =
      discreet && typeof value === "string" ? "text that is not shown, as it may be a secret" : show(value);
    this.findings.error(place, `expected ${expectation(schema)}, got ${got}`, hint);
    return undefined;
  }
}

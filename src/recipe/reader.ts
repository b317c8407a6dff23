import { getNodeValue, type Node } from "jsonc-parser";
import { isObject, type JsonObject } from "../core/json.ts";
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

interface ItemsOptions {
  /** What messages call an item, before its number. */
  readonly noun: string;
  /** The place whose label comes before an item's. By default it is the list's. */
  readonly parent?: Place;
  /** Messages quote no text, since a secret may have been put in the wrong place. */
  readonly hideText?: boolean;
}

interface ValuesOptions extends Pick<ItemsOptions, "hideText"> {
  /** Where to report a required member that is absent. */
  placeOfMissing(name: string): Place;
}

/**
 * Turns a syntax tree into values, guided by their schemas. Like Albius, it takes keys in any letter case and
 * null for an absent value; it also takes numbers in quotes. ajv then judges each single value. An invalid one
 * is recorded in `findings` and left out, so that reading goes on and finds the other errors.
 */
export class Reader {
  readonly findings: Findings;
  /** Every secret that has been read. */
  readonly secrets: { secret: Secret; place: Place }[] = [];
  /** Every value that has been read whose schema marks it as a device. */
  readonly devices: { text: string; place: Place }[] = [];

  constructor(findings: Findings) {
    this.findings = findings;
  }

  /**
   * Returns the members of an object, under their names as `known` spells them. Without `known`, any name is
   * taken. `noun` is what messages call a key.
   */
  fields({ node, place }: Field, known?: readonly string[], noun = "key"): Fields | undefined {
    if (node.type !== "object") {
      this.#reportMismatch({ node, place }, { type: "object" }, false);
      return undefined;
    }

    const fields = new Map<string, Field>();
    const seen = new Set<string>();
    for (const { key, value } of membersOf(node)) {
      const written = String(key.value);
      const keyPlace = { ...place, offset: key.offset };
      const name = known ? this.#knownName(written, known, noun, keyPlace) : written;
      if (name === undefined) {
        continue;
      }
      const label = noun === "key" ? name : `${noun} ${name}`;
      if (seen.has(name)) {
        this.findings.error(keyPlace, `the ${noun} ${show(written)} is given twice`);
      } else if (value.type !== "null") {
        fields.set(name, { node: value, place: within(place, value.offset, label) });
      }
      seen.add(name);
    }
    return fields;
  }

  /** Returns the items of a list. A list that is absent or invalid has none. */
  items(field: Field | undefined, schema: Schema, { noun, parent, hideText = false }: ItemsOptions): Field[] {
    if (!field) {
      return [];
    }
    const { node, place } = field;
    const items = node.children ?? [];
    if (node.type !== "array" || items.length < (schema.minItems ?? 0)) {
      this.#reportMismatch(field, schema, hideText);
      return [];
    }
    if (schema.maxItems !== undefined && items.length > schema.maxItems) {
      this.findings.error(place, `has ${items.length} items, and the limit is ${schema.maxItems}`);
      return [];
    }
    return items.map((item, index) => ({
      node: item,
      place: within(parent ?? place, item.offset, `${noun} ${index + 1}`),
    }));
  }

  /** Returns the valid values of those `fields` that `schema` has a property for. */
  values(fields: Fields, schema: ObjectSchema, { hideText, placeOfMissing }: ValuesOptions): JsonObject {
    const values: JsonObject = {};
    for (const [name, property] of Object.entries(schema.properties)) {
      const field = fields.get(name);
      if (!field && schema.required?.includes(name)) {
        this.findings.error(placeOfMissing(name), `is missing; expected ${expectation(property)}`);
      }
      const value = field && this.value(field, property, hideText);
      if (value !== undefined) {
        values[name] = value;
      }
    }
    return values;
  }

  /** Returns the valid members of an object, or undefined if the field is not an object. */
  object(field: Field, schema: ObjectSchema): JsonObject | undefined {
    const fields = this.fields(field, Object.keys(schema.properties));
    const placeOfMissing = (name: string): Place => within(field.place, field.node.offset, name);
    return fields && this.values(fields, schema, { placeOfMissing });
  }

  value(field: Field, schema: Schema, hideText = false): unknown {
    // `writeOnly` is how a schema marks a secret.
    if (schema.writeOnly) {
      return this.#secret(field, schema);
    }
    // A list of names is read item by item, so that a misspelt one gets a suggestion.
    const listOfNames = schema.anyOf?.find(({ items }) => items?.enum);
    if (listOfNames && field.node.type === "array") {
      return this.value(field, listOfNames, hideText);
    }
    if (schema.type === "array") {
      const items = this.items(field, schema, { noun: "item", hideText });
      return items.map((item) => this.value(item, schema.items ?? {}, hideText));
    }
    if (schema.type === "object" && schema.properties) {
      return this.object(field, schema as ObjectSchema);
    }
    return this.#leaf(field, schema, hideText);
  }

  /** Reads a value that ajv judges as a whole. */
  #leaf(field: Field, schema: Schema, hideText: boolean): unknown {
    const { node, place } = field;
    const written: unknown = node.children ? getNodeValue(node) : node.value;
    const value = typeof written === "string" && !admits(schema, written) ? unquoted(written) : written;
    if (value === undefined || !admits(schema, value)) {
      this.#reportMismatch(field, schema, hideText);
      return undefined;
    }
    // Half a surrogate pair would reach a tool as U+FFFD.
    if (typeof value === "string" && /\p{Surrogate}/u.test(value)) {
      this.#reportMismatch(field, { title: "valid Unicode" }, true);
      return undefined;
    }

    if (schema.$comment === "device") {
      this.devices.push({ text: String(value), place });
    }
    return value;
  }

  #secret({ node, place }: Field, schema: Schema): Secret | undefined {
    const source = secretSourceOf(node);
    // A plugin's schema may admit any object, while its code expects the password itself.
    const takesHash = schema.anyOf?.some(({ properties }) => properties?.hash);
    if (isObject(source) && "hash" in source && !takesHash) {
      const hint = 'give it as text, {"env": NAME} or {"file": PATH}';
      this.findings.error(place, "needs the secret itself, which cannot be recovered from a hash", hint);
      return undefined;
    }
    if (!admits(schema, source)) {
      this.findings.error(place, `expected ${expectation(schema)}`);
      return undefined;
    }
    const secret = new Secret(source as SecretSource);
    this.secrets.push({ secret, place });
    return secret;
  }

  /** Finds a key among the known ones in any letter case, and reports it if it is unknown. */
  #knownName(written: string, known: readonly string[], noun: string, place: Place): string | undefined {
    const name = known.find((candidate) => candidate.toLowerCase() === written.toLowerCase());
    if (name === undefined) {
      const hint = didYouMean(written, known) ?? `the ${noun}s are ${listOf(known, "and")}`;
      this.findings.error(place, `unknown ${noun} ${show(written)}`, hint);
    }
    return name;
  }

  #reportMismatch({ node, place }: Field, schema: Schema, hideText: boolean): void {
    const value = shallowValueOf(node);
    const hint = schema.enum && didYouMean(value, schema.enum);
    const got =
      hideText && typeof value === "string" ? "text that is not shown, as it may be a secret" : show(value);
    this.findings.error(place, `expected ${expectation(schema)}, got ${got}`, hint);
  }
}

/** In jsonc-parser's tree, each child of an object has two children: its key and its value. */
function membersOf(object: Node): { key: Node; value: Node }[] {
  return (object.children ?? []).flatMap(({ children = [] }) => {
    const [key, value] = children;
    return key && value ? [{ key, value }] : [];
  });
}

/** A secret is written as text, or as an object with one key, which may be in any letter case. */
function secretSourceOf(node: Node): unknown {
  const members = node.type === "object" ? membersOf(node) : [];
  const [member] = members;
  if (member && members.length === 1) {
    return { [String(member.key.value).toLowerCase()]: member.value.value };
  }
  return node.value;
}

/** As much of a node's value as `show` needs. */
function shallowValueOf(node: Node): unknown {
  if (node.type === "array") {
    return node.children;
  }
  return node.type === "object" ? {} : node.value;
}

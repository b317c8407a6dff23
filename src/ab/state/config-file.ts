// Reads one abroot.json with the recipes' reader, so that its syntax and its errors are those of a recipe.

import { distance } from "fastest-levenshtein";
import type { JsonObject } from "../../core/json.ts";
import { Document } from "../../recipe/document.ts";
import { Findings, within } from "../../recipe/findings.ts";
import { type Field, Reader } from "../../recipe/reader.ts";
import { AUTO_SCHEMA, abrootSchema, SETTINGS, VERIFY_SCHEMA } from "./config-schema.ts";

const KNOWN_KEYS = Object.keys(abrootSchema.properties);
const OWN_KEYS = [...Object.keys(SETTINGS), "verify", "auto"];
/** Up to this length, two edits lead from one word to an unrelated one. */
const SHORT_KEY = 5;

export function knownSpelling<Key extends string>(given: string, known: readonly Key[]): Key | undefined {
  return known.find((key) => key.toLowerCase() === given.toLowerCase());
}

/** The key that an unknown one was most likely meant to be, or to be inside. */
function intendedKey(given: string): string | undefined {
  const word = given.toLowerCase().slice(0, 100);
  if (word.startsWith("verif") || knownSpelling(given, Object.keys(VERIFY_SCHEMA.properties))) {
    return "verify";
  }
  const letters = (text: string): string => [...text].sort().join("");
  const isNear = (key: string): boolean =>
    distance(word, key) <= (key.length > SHORT_KEY ? 2 : 1) || letters(word) === letters(key);
  const [nearest] = OWN_KEYS.filter((key) => isNear(key.toLowerCase())).sort(
    (a, b) => distance(word, a.toLowerCase()) - distance(word, b.toLowerCase()),
  );
  return nearest ?? (knownSpelling(given, Object.keys(AUTO_SCHEMA.properties)) && "auto");
}

export class ConfigFile {
  readonly #reader: Reader;
  readonly #fields = new Map<string, Field>();
  readonly #unknown: { given: string; field: Field }[] = [];
  /** The keys that are given more than once. The last counts. */
  readonly #repeated: { key: string; field: Field }[] = [];

  constructor(text: string, fileName: string) {
    const document = new Document(Buffer.from(text), fileName);
    const { root } = document;
    const place = { offset: root.offset, label: "" };
    this.#reader = new Reader(new Findings(document));
    if (root.type !== "object") {
      this.#reader.fields({ node: root, place });
      this.#reader.findings.throwIfAny();
    }

    for (const { children: [name, node] = [] } of root.children ?? []) {
      const given = String(name?.value);
      const key = knownSpelling(given, KNOWN_KEYS);
      if (!node || node.type === "null") {
        continue;
      }
      const field = { node, place: within(place, node.offset, key ?? "") };
      if (!key) {
        this.#unknown.push({ given, field });
        continue;
      }
      if (this.#fields.has(key)) {
        this.#repeated.push({ key, field });
      }
      this.#fields.set(key, field);
    }
  }

  has(key: string): boolean {
    return this.#fields.has(key);
  }

  /**
   * Every key but `auto`, which is read apart so that a mistake in it stops only the unattended upgrades. A key that is
   * nearly a known one is an error, unless the file that goes over this one has the key that was meant.
   */
  read(override?: ConfigFile): { values: JsonObject; warnings: readonly string[] } {
    const reader = this.#reader;
    const { findings } = reader;
    for (const { given, field } of this.#unknown) {
      const intended = intendedKey(given);
      if (intended && !override?.has(intended)) {
        findings.error(field.place, `unknown key ${JSON.stringify(given)}`, `did you mean "${intended}"?`);
      } else {
        findings.warn(field.place, `the unknown key ${JSON.stringify(given)} has no effect`);
      }
    }
    for (const { field } of this.#repeated) {
      findings.warn(field.place, "is given twice, and the last counts");
    }

    const values: JsonObject = {};
    for (const [key, schema] of Object.entries({ ...SETTINGS, verify: VERIFY_SCHEMA })) {
      const field = this.#fields.get(key);
      if (field) {
        values[key] = reader.value(field, schema);
      }
    }
    findings.throwIfAny();
    return { values, warnings: findings.warnings };
  }

  readAuto(): JsonObject {
    const field = this.#fields.get("auto");
    const values = field && this.#reader.object(field, AUTO_SCHEMA);
    this.#reader.findings.throwIfAny();
    return values ?? {};
  }
}

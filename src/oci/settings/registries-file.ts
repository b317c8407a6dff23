// Parses one file in the format of containers-registries.conf(5).

import { messageOf } from "../../core/errors.ts";
import { isObject, type JsonObject } from "../../core/json.ts";
import { closestName } from "../../core/suggest.ts";
import { withLowerCaseHost } from "../reference.ts";
import { invalidSetting } from "./files.ts";

const MIRROR_USES = ["all", "digest-only", "tag-only"] as const;
const SHORT_NAME_MODES = ["enforcing", "permissive", "disabled"] as const;

export interface Endpoint {
  readonly location: string;
  readonly insecure: boolean;
}

export interface Mirror extends Endpoint {
  readonly use: (typeof MIRROR_USES)[number];
}

/** A `[[registry]]` table. With a wildcard for its prefix, the location may be empty. */
export interface RegistryEntry extends Endpoint {
  readonly file: string;
  readonly prefix: string;
  readonly blocked: boolean;
  readonly mirrors: readonly Mirror[];
}

export interface RegistriesFile {
  readonly entries: readonly RegistryEntry[];
  readonly searched?: readonly string[];
  readonly credentialHelpers?: readonly string[];
  readonly shortNameMode?: (typeof SHORT_NAME_MODES)[number];
  /** An empty value takes back an earlier file's alias. */
  readonly aliases: ReadonlyMap<string, string>;
}

/** One TOML table. As for podman, keys match in any case. */
class Table {
  readonly file: string;
  readonly #values: JsonObject;
  readonly #warn: (message: string) => void;

  /** Without `known`, any key is taken as it is spelt. */
  constructor(
    file: string,
    value: unknown,
    known: readonly string[] | undefined,
    warn: (message: string) => void,
  ) {
    if (!isObject(value)) {
      throw invalidSetting(file, `expected a table, not ${JSON.stringify(value)}`);
    }
    this.file = file;
    this.#warn = warn;
    const spell = (key: string): string => (known ? key.toLowerCase() : key);
    this.#values = Object.fromEntries(Object.entries(value).map(([key, member]) => [spell(key), member]));
    for (const key of this.keys.filter((name) => known && !known.includes(name))) {
      const closest = closestName(key, known ?? []);
      warn(`${file}: the key "${key}" has no effect there${closest ? `; did you mean "${closest}"?` : ""}`);
    }
  }

  get keys(): string[] {
    return Object.keys(this.#values);
  }

  flag(key: string): boolean {
    return this.#typed(key, "true or false", (value) => typeof value === "boolean") ?? false;
  }

  text(key: string): string | undefined {
    return this.#typed(key, "a string", (value) => typeof value === "string");
  }

  texts(key: string): string[] | undefined {
    const isList = (value: unknown): value is string[] =>
      Array.isArray(value) && value.every((item) => typeof item === "string");
    return this.#typed(key, "a list of strings", isList);
  }

  choice<Choice extends string>(key: string, choices: readonly Choice[]): Choice | undefined {
    const isChoice = (value: unknown): value is Choice => choices.some((choice) => choice === value);
    return this.text(key) ? this.#typed(key, `one of ${choices.join(", ")}`, isChoice) : undefined;
  }

  table(key: string, known?: readonly string[]): Table {
    return new Table(this.file, this.#values[key] ?? {}, known, this.#warn);
  }

  tables(key: string, known: readonly string[]): Table[] {
    const list = this.#typed(key, `written as [[${key}]]`, Array.isArray) ?? [];
    return list.map((value) => new Table(this.file, value, known, this.#warn));
  }

  #typed<T>(key: string, expected: string, isValid: (value: unknown) => value is T): T | undefined {
    const value = this.#values[key];
    if (value === undefined || isValid(value)) {
      return value;
    }
    throw invalidSetting(this.file, `"${key}" must be ${expected}`);
  }
}

const TOP_KEYS = [
  "registry",
  "registries",
  "aliases",
  "unqualified-search-registries",
  "credential-helpers",
  "short-name-mode",
  "additional-layer-store-auth-helper",
];
const REGISTRY_KEYS = ["prefix", "location", "insecure", "blocked", "mirror", "mirror-by-digest-only"];
const MIRROR_KEYS = ["location", "insecure", "pull-from-mirror"];

export async function parseRegistriesFile(
  file: string,
  text: string,
  warn: (message: string) => void,
): Promise<RegistriesFile> {
  const { parse } = await import("smol-toml");
  let document: unknown;
  try {
    document = parse(text);
  } catch (error) {
    const line = isObject(error) && typeof error.line === "number" ? `:${error.line}` : "";
    throw invalidSetting(file + line, messageOf(error).split("\n")[0] ?? "");
  }

  const top = new Table(file, document, TOP_KEYS, warn);
  const aliasTable = top.table("aliases");
  const current = {
    entries: top.tables("registry", REGISTRY_KEYS).map(readEntry),
    searched: top.texts("unqualified-search-registries")?.map((name) => checkedLocation(file, name)),
    credentialHelpers: top.texts("credential-helpers"),
    shortNameMode: top.choice("short-name-mode", SHORT_NAME_MODES),
    aliases: new Map(aliasTable.keys.map((name) => [name, aliasTable.text(name) ?? ""])),
  };
  checkConsistent(current.entries);

  const old = readVersion1(top.table("registries", ["search", "insecure", "block"]));
  if (old && (current.entries.length > 0 || current.searched?.length)) {
    throw invalidSetting(file, "it mixes [registries.…] with the newer format");
  }
  return { ...current, ...old };
}

function checkedLocation(file: string, text: string): string {
  if (/^https?:\/\//.test(text)) {
    throw invalidSetting(file, `write "${text}" without its scheme`);
  }
  return withLowerCaseHost(text.replace(/\/+$/, ""));
}

function readEntry(table: Table): RegistryEntry {
  const { file } = table;
  const location = checkedLocation(file, table.text("location") ?? "");
  const prefix = checkedLocation(file, table.text("prefix") ?? "") || location;
  const isWildcard = prefix.startsWith("*.");
  if (isWildcard ? /[/@:]/.test(prefix) : !location) {
    throw invalidSetting(
      file,
      `the registry "${prefix}" needs a location, or a prefix such as *.example.com`,
    );
  }

  const isByDigestOnly = table.flag("mirror-by-digest-only");
  const mirrors = table.tables("mirror", MIRROR_KEYS).map((mirror): Mirror => {
    const use = mirror.choice("pull-from-mirror", MIRROR_USES);
    const mirrorLocation = checkedLocation(file, mirror.text("location") ?? "");
    if (!mirrorLocation || (use && isByDigestOnly)) {
      const why = mirrorLocation
        ? 'has "pull-from-mirror" beside "mirror-by-digest-only"'
        : "has no location";
      throw invalidSetting(file, `a mirror of ${prefix} ${why}`);
    }
    const usual = isByDigestOnly ? "digest-only" : "all";
    return { location: mirrorLocation, insecure: mirror.flag("insecure"), use: use ?? usual };
  });
  return {
    file,
    prefix,
    location,
    insecure: table.flag("insecure"),
    blocked: table.flag("blocked"),
    mirrors,
  };
}

function checkConsistent(entries: readonly RegistryEntry[]): void {
  const firstAt = new Map<string, RegistryEntry>();
  for (const entry of entries) {
    const place = entry.location || entry.prefix;
    const first = firstAt.get(place) ?? entry;
    const conflict = (["insecure", "blocked"] as const).find((key) => first[key] !== entry[key]);
    if (conflict) {
      throw invalidSetting(entry.file, `${place} is listed twice, with different values of "${conflict}"`);
    }
    firstAt.set(place, first);
  }
}

/** The first format has three lists. Undefined if the file uses none of them. */
function readVersion1(table: Table): Pick<RegistriesFile, "entries" | "searched"> | undefined {
  const { file } = table;
  const listed = (name: string): string[] =>
    (table.table(name, ["registries"]).texts("registries") ?? []).map((text) => checkedLocation(file, text));
  const [searched, insecure, blocked] = [listed("search"), listed("insecure"), listed("block")];
  const entries = [...new Set([...blocked, ...insecure])].map((location) => ({
    file,
    prefix: location,
    location,
    insecure: insecure.includes(location),
    blocked: blocked.includes(location),
    mirrors: [],
  }));
  return entries.length + searched.length > 0 ? { entries, searched } : undefined;
}

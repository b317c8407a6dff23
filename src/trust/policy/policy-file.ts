// Parses containers-policy.json(5). As for podman, anything unknown or repeated makes the whole file invalid.

import { getNodeValue, type Node, type ParseError, parseTree } from "jsonc-parser";
import { isObject, type JsonObject } from "../../core/json.ts";
import { closestName } from "../../core/suggest.ts";
import { invalidSetting } from "../../oci/settings/files.ts";

/** Which names a signature may claim. `values` has the members that the type takes. */
export interface IdentityRule {
  readonly type: string;
  readonly values: Readonly<Record<string, string>>;
}

export interface SignatureRequirement {
  readonly type: "signedBy" | "sigstoreSigned";
  readonly keyPaths: readonly string[];
  readonly keyData: readonly Buffer[];
  readonly identity: IdentityRule;
}

export type Requirement =
  | { readonly type: "insecureAcceptAnything" | "reject" }
  /** Valid, but beyond this program. `feature` names what it asks for. */
  | { readonly type: "unsupported"; readonly feature: string }
  | SignatureRequirement;

export interface PolicyFile {
  readonly default: readonly Requirement[];
  /** By transport, and then by scope. */
  readonly transports: ReadonlyMap<string, ReadonlyMap<string, readonly Requirement[]>>;
}

const KEY_MEMBERS = ["keyPath", "keyPaths", "keyData", "keyDatas"];
const UNSUPPORTED_MEMBERS = [
  "fulcio",
  "pki",
  ...["Path", "Paths", "Data", "Datas"].map((ending) => `rekorPublicKey${ending}`),
  "baseLayerIdentity",
];
const REQUIREMENT_MEMBERS: Readonly<Record<string, readonly string[]>> = {
  insecureAcceptAnything: [],
  reject: [],
  signedBy: ["keyType", "keyPath", "keyPaths", "keyData", "signedIdentity"],
  sigstoreSigned: [...KEY_MEMBERS, ...UNSUPPORTED_MEMBERS, "signedIdentity"],
  signedBaseLayer: ["baseLayerIdentity"],
};
const IDENTITY_MEMBERS: Readonly<Record<string, readonly string[]>> = {
  matchExact: [],
  matchRepoDigestOrExact: [],
  matchRepository: [],
  exactReference: ["dockerReference"],
  exactRepository: ["dockerRepository"],
  remapIdentity: ["prefix", "signedPrefix"],
};
/** Their scopes are paths. */
const PATH_TRANSPORTS = ["dir", "oci", "oci-archive"];

/** A mistake in the file. `parsePolicyFile` adds the file's name. */
class Mistake extends Error {}

export function parsePolicyFile(file: string, text: string): PolicyFile {
  try {
    const top = objectWith(parseStrictJson(text), ["default", "transports"], "the policy");
    const transports = Object.entries(objectWith(top.transports ?? {}, undefined, '"transports"'));
    return {
      default: readRequirements(top.default, '"default"'),
      transports: new Map(transports.map(([name, scopes]) => [name, readScopes(name, scopes)])),
    };
  } catch (error) {
    throw error instanceof Mistake ? invalidSetting(file, error.message) : error;
  }
}

function parseStrictJson(text: string): unknown {
  const errors: ParseError[] = [];
  const root = parseTree(text, errors, { disallowComments: true });
  if (!root || errors[0]) {
    throw new Mistake(`it is not JSON, in line ${text.slice(0, errors[0]?.offset).split("\n").length}`);
  }
  const checkKeys = ({ type, children = [] }: Node): void => {
    const seen = new Set<unknown>();
    for (const child of children) {
      const key: unknown = child.children?.[0]?.value;
      if (type === "object" && seen.has(key)) {
        throw new Mistake(`the key ${JSON.stringify(key)} is given twice`);
      }
      seen.add(key);
      checkKeys(child);
    }
  };
  checkKeys(root);
  return getNodeValue(root);
}

function objectWith(value: unknown, known: readonly string[] | undefined, what: string): JsonObject {
  if (!isObject(value)) {
    throw new Mistake(`${what} must be an object`);
  }
  const unknown = known && Object.keys(value).find((key) => !known.includes(key));
  if (unknown !== undefined) {
    throw new Mistake(`${what} has the unknown key ${quoteWithSuggestion(unknown, known ?? [])}`);
  }
  return value;
}

function quoteWithSuggestion(word: string, known: readonly string[]): string {
  const closest = closestName(word, known);
  return JSON.stringify(word) + (closest ? `; did you mean "${closest}"?` : "");
}

/** An object whose `type` says which members it may have. */
function typedObject(
  value: unknown,
  membersByType: Readonly<Record<string, readonly string[]>>,
  what: string,
): JsonObject & { type: string } {
  const type = String(objectWith(value, undefined, what).type);
  const members = Object.hasOwn(membersByType, type) ? membersByType[type] : undefined;
  if (!members) {
    throw new Mistake(
      `${what} has the unknown type ${quoteWithSuggestion(type, Object.keys(membersByType))}`,
    );
  }
  return { ...objectWith(value, ["type", ...members], what), type };
}

function readScopes(transport: string, value: unknown): Map<string, Requirement[]> {
  const scopes = Object.entries(objectWith(value, undefined, `the transport "${transport}"`));
  return new Map(
    scopes.map(([scope, requirements]) => {
      const what = `the scope ${JSON.stringify(scope)} of ${transport}:`;
      // Such a scope would never match, and its requirements would go unheeded.
      const isUnfit = PATH_TRANSPORTS.includes(transport)
        ? !/^(\/(?!\.\.?(\/|$))[^/]+)*$/.test(scope)
        : transport === "docker-archive" && scope !== "";
      if (isUnfit) {
        throw new Mistake(`${what} is not one that this transport has`);
      }
      return [scope, readRequirements(requirements, what)];
    }),
  );
}

function readRequirements(value: unknown, what: string): Requirement[] {
  if (!Array.isArray(value) || value.length === 0) {
    throw new Mistake(`${what} must be a list of at least one requirement`);
  }
  return value.map((item) => readRequirement(item, `a requirement in ${what}`));
}

function readRequirement(value: unknown, what: string): Requirement {
  const members = typedObject(value, REQUIREMENT_MEMBERS, what);
  const { type, keyType, keyPath, keyPaths, keyData, keyDatas } = members;
  if (type === "insecureAcceptAnything" || type === "reject") {
    return { type };
  }
  const feature = UNSUPPORTED_MEMBERS.find((name) => name in members);
  if (feature || (type !== "signedBy" && type !== "sigstoreSigned")) {
    return { type: "unsupported", feature: `"${feature ?? type}"` };
  }
  if (type === "signedBy" && typeof keyType !== "string") {
    throw new Mistake(`${what} needs a "keyType"`);
  }
  if (type === "signedBy" && keyType !== "GPGKeys") {
    return { type: "unsupported", feature: `the keyType ${JSON.stringify(keyType)}` };
  }
  if (KEY_MEMBERS.filter((name) => name in members).length !== 1) {
    throw new Mistake(`${what} needs exactly one of "keyPath", "keyPaths" and "keyData"`);
  }
  return {
    type,
    keyPaths: textsIn([keyPath ?? keyPaths ?? []].flat(), what),
    keyData: textsIn([keyData ?? keyDatas ?? []].flat(), what).map((text) => Buffer.from(text, "base64")),
    identity: readIdentity(members.signedIdentity ?? { type: "matchRepoDigestOrExact" }, what),
  };
}

function textsIn(values: readonly unknown[], what: string): string[] {
  return values.map((value) => {
    if (typeof value !== "string" || value === "") {
      throw new Mistake(`${what} lacks a string, or has something else in its place`);
    }
    return value;
  });
}

function readIdentity(value: unknown, what: string): IdentityRule {
  const members = typedObject(value, IDENTITY_MEMBERS, `"signedIdentity" of ${what}`);
  const names = IDENTITY_MEMBERS[members.type] ?? [];
  const texts = textsIn(
    names.map((name) => members[name]),
    `"signedIdentity" of ${what}`,
  );
  return {
    type: members.type,
    values: Object.fromEntries(names.map((name, index) => [name, texts[index] ?? ""])),
  };
}

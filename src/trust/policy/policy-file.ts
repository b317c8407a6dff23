// Parses containers-policy.json(5). As for podman, anything unknown or repeated makes the whole file invalid.

import { getNodeValue, type Node, type ParseError, parseTree } from "jsonc-parser";
import { isObject, type JsonObject, textOf } from "../../core/json.ts";
import { closestName } from "../../core/suggest.ts";
import { invalidSetting } from "../../oci/settings/files.ts";

/** Which names a signature may claim. `values` has the members that the type takes. */
export interface IdentityRule {
  readonly type: string;
  readonly values: Readonly<Record<string, string>>;
}

/** A key or some certificates: the path of their file, or the bytes that the policy itself holds. */
export type Material = string | Buffer;

/** Whose certificate a signature must bring. Each of the names that is given must match. */
export interface CertificateRule {
  readonly kind: "fulcio" | "pki";
  readonly roots: readonly Material[];
  readonly intermediates: readonly Material[];
  readonly email?: string;
  readonly hostname?: string;
  readonly oidcIssuer?: string;
  readonly buildSigner?: string;
}

export interface SignatureRequirement {
  readonly type: "signedBy" | "sigstoreSigned";
  /** Empty if there is a `certificate`. */
  readonly keys: readonly Material[];
  readonly certificate?: CertificateRule;
  /** If there are any, one of these logs must have the signature. */
  readonly rekorKeys: readonly Material[];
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

const materialMembers = (stem: string): string[] =>
  ["Path", "Paths", "Data", "Datas"].map((ending) => stem + ending);
const SIGNER_MEMBERS = [...materialMembers("key"), "fulcio", "pki"];
const FULCIO_MEMBERS = ["caPath", "caData", "oidcIssuer", "subjectEmail", "buildSignerURI"];
const PKI_MEMBERS = [
  "caRootsPath",
  "caRootsData",
  "caIntermediatesPath",
  "caIntermediatesData",
  "subjectEmail",
  "subjectHostname",
];
const REQUIREMENT_MEMBERS: Readonly<Record<string, readonly string[]>> = {
  insecureAcceptAnything: [],
  reject: [],
  signedBy: ["keyType", "keyPath", "keyPaths", "keyData", "signedIdentity"],
  sigstoreSigned: [...SIGNER_MEMBERS, ...materialMembers("rekorPublicKey"), "signedIdentity"],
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
  const type = textOf(objectWith(value, undefined, what).type);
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
  const { type, keyType } = members;
  if (type === "insecureAcceptAnything" || type === "reject") {
    return { type };
  }
  if (type !== "signedBy" && type !== "sigstoreSigned") {
    return { type: "unsupported", feature: `"${type}"` };
  }
  if (type === "signedBy" && typeof keyType !== "string") {
    throw new Mistake(`${what} needs a "keyType"`);
  }
  if (type === "signedBy" && keyType !== "GPGKeys") {
    return { type: "unsupported", feature: `the keyType ${JSON.stringify(keyType)}` };
  }
  const signerMembers = SIGNER_MEMBERS.filter((name) => REQUIREMENT_MEMBERS[type]?.includes(name));
  if (signerMembers.filter((name) => name in members).length !== 1) {
    throw new Mistake(`${what} needs exactly one of ${signerMembers.join(", ")}`);
  }
  const rekorKeys = readMaterial(members, "rekorPublicKey", what);
  if ("fulcio" in members && rekorKeys.length === 0) {
    throw new Mistake(`${what} has "fulcio", and so needs a Rekor key such as "rekorPublicKeyPath"`);
  }
  return {
    type,
    keys: readMaterial(members, "key", what),
    certificate:
      readFulcio(members.fulcio, `"fulcio" of ${what}`) ?? readPki(members.pki, `"pki" of ${what}`),
    rekorKeys,
    identity: readIdentity(members.signedIdentity ?? { type: "matchRepoDigestOrExact" }, what),
  };
}

/** Reads the one member, if any, that is named `stem` and Path, Paths, Data or Datas. */
function readMaterial(members: JsonObject, stem: string, what: string): Material[] {
  const [name, other] = materialMembers(stem).filter((candidate) => candidate in members);
  if (name === undefined) {
    return [];
  }
  if (other !== undefined) {
    throw new Mistake(`${what} has both "${name}" and "${other}"`);
  }
  const texts = textsIn([members[name]].flat(), what);
  // An empty list of Rekor keys would else turn their check off.
  if (texts.length === 0) {
    throw new Mistake(`${what} has an empty "${name}"`);
  }
  return name.startsWith(`${stem}Path`) ? texts : texts.map((text) => Buffer.from(text, "base64"));
}

function readFulcio(value: unknown, what: string): CertificateRule | undefined {
  if (value === undefined) {
    return undefined;
  }
  const members = objectWith(value, FULCIO_MEMBERS, what);
  const roots = readMaterial(members, "ca", what);
  const oidcIssuer = optionalText(members.oidcIssuer, what);
  const email = optionalText(members.subjectEmail, what);
  const buildSigner = optionalText(members.buildSignerURI, what);
  if (roots.length === 0 || !oidcIssuer || !(email || buildSigner)) {
    throw new Mistake(
      `${what} needs "caPath" or "caData", "oidcIssuer", and "subjectEmail" or "buildSignerURI"`,
    );
  }
  return { kind: "fulcio", roots, intermediates: [], oidcIssuer, email, buildSigner };
}

function readPki(value: unknown, what: string): CertificateRule | undefined {
  if (value === undefined) {
    return undefined;
  }
  const members = objectWith(value, PKI_MEMBERS, what);
  const roots = readMaterial(members, "caRoots", what);
  const email = optionalText(members.subjectEmail, what);
  const hostname = optionalText(members.subjectHostname, what);
  if (roots.length === 0 || !(email || hostname)) {
    throw new Mistake(
      `${what} needs "caRootsPath" or "caRootsData", and "subjectEmail" or "subjectHostname"`,
    );
  }
  return {
    kind: "pki",
    roots,
    intermediates: readMaterial(members, "caIntermediates", what),
    email,
    hostname,
  };
}

function optionalText(value: unknown, what: string): string | undefined {
  return value === undefined ? undefined : textsIn([value], what)[0];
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

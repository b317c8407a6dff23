// Reads and amends abroot.json, the configuration of an A/B system. Its keys are spelt as ABRoot spells them.

import { InstallerError, messageOf } from "../../core/errors.ts";
import { isObject, type JsonObject } from "../../core/json.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { ADMIN_CONFIG, IMAGE_CONFIG } from "./paths.ts";

/** The keys that the installer uses, each with its default. */
const DEFAULTS = {
  registry: "",
  name: "",
  tag: "",
  plainHttp: false,
  maxParallelDownloads: 0,
  iPkgMngPre: "",
  iPkgMngPost: "",
  iPkgMngAdd: "",
  iPkgMngRm: "",
  iPkgMngApi: "",
  iPkgMngStatus: 0,
  updateInitramfsCmd: "",
  updateGrubCmd: "/usr/sbin/grub-mkconfig -o '%s'",
  differURL: "",
  partLabelA: "vos-a",
  partLabelB: "vos-b",
  partLabelVar: "vos-var",
  partLabelBoot: "vos-boot",
  PartCryptVar: "",
  thinProvisioning: false,
  thinInitVolume: "",
  healthTimeout: 600,
  updateBootloader: true,
};

const POLICY_KEYS = ["sha256", "key", "identity", "issuer", "trustedRoot"] as const;
export type VerifyPolicy = Partial<Record<Exclude<(typeof POLICY_KEYS)[number], "key">, string>> & {
  /** The path of a public key, or of several, any of which will do. */
  key?: string | readonly string[];
};
export type Config = Readonly<typeof DEFAULTS> & { readonly verify?: VerifyPolicy };

export const keysOf = (policy: VerifyPolicy | undefined): string[] => [policy?.key ?? []].flat();

/** Each key comes from the administrator's file, else from the image's, else from the defaults. */
export function readConfig(files: RootFiles): Config {
  return {
    ...DEFAULTS,
    ...parseConfig(files.read(IMAGE_CONFIG) ?? "{}", IMAGE_CONFIG),
    ...parseConfig(files.read(ADMIN_CONFIG) ?? "{}", ADMIN_CONFIG),
  };
}

/** Keys match in any case. Unknown keys are ignored, since ABRoot has more than the installer uses. */
export function parseConfig(text: string, fileName: string): Partial<Config> {
  const config: JsonObject = {};
  for (const [given, value] of Object.entries(parseObject(text, fileName))) {
    const key = knownSpelling(given, [...Object.keys(DEFAULTS), "verify"]);
    if (key === undefined || value === null) {
      continue;
    }
    const expectedType = typeof Reflect.get(DEFAULTS, key);
    if (key !== "verify" && typeof value !== expectedType) {
      throw invalid(fileName, `"${given}" must be a ${expectedType}`);
    }
    if (typeof value === "number" && !(Number.isSafeInteger(value) && value >= 0)) {
      throw invalid(fileName, `"${given}" must be a whole number from 0`);
    }
    config[key] = key === "verify" ? parsePolicy(value, fileName) : value;
  }
  return config;
}

/** Stricter than the rest of the file, since a misspelt key must not switch verification off. */
function parsePolicy(value: unknown, fileName: string): VerifyPolicy {
  const policy: VerifyPolicy = {};
  for (const [given, text] of Object.entries(isObject(value) ? value : {})) {
    const key = knownSpelling(given, POLICY_KEYS);
    if (!key) {
      throw invalid(fileName, `"verify" has the unknown key "${given}"`);
    }
    const isText = (item: unknown): item is string => typeof item === "string" && item !== "";
    if (key === "key" && Array.isArray(text) && text.length > 0 && text.every(isText)) {
      policy.key = text;
    } else if (isText(text)) {
      policy[key] = text;
    } else {
      throw invalid(
        fileName,
        `"verify"."${given}" must be a string${key === "key" ? ", or a list of strings" : ""}`,
      );
    }
  }

  const { sha256, key, identity, issuer } = policy;
  const hasHalfAnIdentity = Boolean(identity) !== Boolean(issuer);
  const hasTwoSigners = Boolean(key && identity);
  const checksNothing = !sha256 && !key && !identity;
  if (hasHalfAnIdentity || hasTwoSigners || checksNothing) {
    throw invalid(fileName, '"verify" takes "sha256", or "key", or "identity" with "issuer"');
  }
  return policy;
}

/** Sets keys in the administrator's file, and leaves the others as they are. */
export function amendConfig(files: RootFiles, changes: Partial<Config>): void {
  const current = parseObject(files.read(ADMIN_CONFIG) ?? "{}", ADMIN_CONFIG);
  // A key that differs from a changed one only in case is respelt, so that the change replaces it.
  const kept = Object.entries(current).map(([key, value]) => [
    knownSpelling(key, Object.keys(changes)) ?? key,
    value,
  ]);
  files.write(ADMIN_CONFIG, `${JSON.stringify({ ...Object.fromEntries(kept), ...changes }, null, 2)}\n`);
}

/** The image that the system follows, if any. */
export function followedImage({
  registry,
  name,
  tag,
}: Pick<Config, "registry" | "name" | "tag">): string | undefined {
  if (!name) {
    return undefined;
  }
  const repository = registry ? `${registry}/${name}` : name;
  return `${repository}:${tag || "latest"}`;
}

export function parseObject(text: string, fileName: string): JsonObject {
  let value: unknown;
  try {
    value = JSON.parse(text.replace(/^\ufeff/, ""));
  } catch (error) {
    throw invalid(fileName, `it is not JSON: ${messageOf(error)}`);
  }
  if (isObject(value)) {
    return value;
  }
  throw invalid(fileName, "it is not a JSON object");
}

export function knownSpelling<Key extends string>(given: string, known: readonly Key[]): Key | undefined {
  return known.find((key) => key.toLowerCase() === given.toLowerCase());
}

export function invalid(fileName: string, why: string): InstallerError {
  return new InstallerError("recipe", `${fileName}: ${why}`);
}

/** The values of `iPkgMngStatus` in abroot.json, which says whether packages may be layered on the image. */
export const LAYERING = { disabled: 0, enabled: 1, needsAgreement: 2 } as const;

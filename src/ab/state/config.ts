import { InstallerError, messageOf } from "../../core/errors.ts";
import { isObject, type JsonObject } from "../../core/json.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { ADMIN_CONFIG, IMAGE_CONFIG } from "./paths.ts";

/** The keys that we use, with what a missing one means. */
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
};

const POLICY_KEYS = ["sha256", "key", "identity", "issuer", "trustedRoot"] as const;
export type VerifyPolicy = Partial<Record<(typeof POLICY_KEYS)[number], string>>;
export type Config = Readonly<typeof DEFAULTS> & { readonly verify?: VerifyPolicy };

/** The image's file, and over it the administrator's, key by key. */
export function readConfig(files: RootFiles): Config {
  return {
    ...DEFAULTS,
    ...parseConfig(files.read(IMAGE_CONFIG) ?? "{}", IMAGE_CONFIG),
    ...parseConfig(files.read(ADMIN_CONFIG) ?? "{}", ADMIN_CONFIG),
  };
}

/** Keys match in any case. Those that we do not use are let be, as ABRoot has more. */
export function parseConfig(text: string, name: string): Partial<Config> {
  const config: JsonObject = {};
  for (const [given, value] of Object.entries(objectOf(text, name))) {
    const key = spelling(given, [...Object.keys(DEFAULTS), "verify"]);
    if (key === undefined || value === null) {
      continue;
    }
    const kind = typeof Reflect.get(DEFAULTS, key);
    if (key !== "verify" && typeof value !== kind) {
      throw invalid(name, `"${given}" must be a ${kind}`);
    }
    if (typeof value === "number" && !(Number.isSafeInteger(value) && value >= 0)) {
      throw invalid(name, `"${given}" must be a whole number from 0`);
    }
    config[key] = key === "verify" ? parsePolicy(value, name) : value;
  }
  return config;
}

/** A slip here must not switch the checks off. */
function parsePolicy(value: unknown, name: string): VerifyPolicy {
  const policy: VerifyPolicy = {};
  for (const [given, text] of Object.entries(isObject(value) ? value : {})) {
    const key = spelling(given, POLICY_KEYS);
    if (!key) {
      throw invalid(name, `"verify" has the unknown key "${given}"`);
    }
    if (typeof text !== "string" || text === "") {
      throw invalid(name, `"verify"."${given}" must be a string`);
    }
    policy[key] = text;
  }
  const { sha256, key, identity, issuer } = policy;
  if (!identity !== !issuer || (key && identity) || !(sha256 || key || identity)) {
    throw invalid(name, '"verify" takes "sha256", or "key", or "identity" with "issuer"');
  }
  return policy;
}

/** Sets keys in the administrator's file, and leaves the others as they are. */
export function amendConfig(files: RootFiles, changes: Partial<Config>): void {
  const kept = Object.entries(objectOf(files.read(ADMIN_CONFIG) ?? "{}", ADMIN_CONFIG)).map(
    ([key, value]) => [spelling(key, Object.keys(changes)) ?? key, value],
  );
  files.write(ADMIN_CONFIG, `${JSON.stringify({ ...Object.fromEntries(kept), ...changes }, null, 2)}\n`);
}

/** The image that the system follows, if any. */
export function followedImage({
  registry,
  name,
  tag,
}: Pick<Config, "registry" | "name" | "tag">): string | undefined {
  return name ? `${registry && `${registry}/`}${name}:${tag || "latest"}` : undefined;
}

function objectOf(text: string, name: string): JsonObject {
  let value: unknown;
  try {
    value = JSON.parse(text.replace(/^\ufeff/, ""));
  } catch (error) {
    throw invalid(name, `it is not JSON: ${messageOf(error)}`);
  }
  if (isObject(value)) {
    return value;
  }
  throw invalid(name, "it is not a JSON object");
}

function spelling<Key extends string>(given: string, known: readonly Key[]): Key | undefined {
  return known.find((key) => key.toLowerCase() === given.toLowerCase());
}

function invalid(name: string, why: string): InstallerError {
  return new InstallerError("recipe", `${name}: ${why}`);
}

// Reads and amends abroot.json, the configuration of an A/B system.

import { applyEdits, modify } from "jsonc-parser";
import { InstallerError } from "../../core/errors.ts";
import { Document } from "../../recipe/document.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { ConfigFile, knownSpelling } from "./config-file.ts";
import { SETTINGS } from "./config-schema.ts";
import { ADMIN_CONFIG, IMAGE_CONFIG } from "./paths.ts";

type Settings = { readonly [Key in keyof typeof SETTINGS]: (typeof SETTINGS)[Key]["default"] };
const DEFAULTS = Object.fromEntries(
  Object.entries(SETTINGS).map(([key, schema]) => [key, schema.default]),
) as Settings;

export interface VerifyPolicy {
  readonly sha256?: string;
  /** The path of a public key, or of several, any of which will do. */
  readonly key?: string | readonly string[];
  readonly identity?: string;
  readonly issuer?: string;
  readonly trustedRoot?: string;
}
export type Config = Settings & { readonly verify?: VerifyPolicy };

type Readable = Pick<RootFiles, "read">;

export const keysOf = (policy: VerifyPolicy | undefined): string[] => [policy?.key ?? []].flat();

/** The image's file and the administrator's. `adminText` stands in for the latter while it is edited. */
export function configFilesOf(
  files: Readable,
  adminText = files.read(ADMIN_CONFIG),
): [ConfigFile, ConfigFile] {
  return [
    new ConfigFile(files.read(IMAGE_CONFIG) ?? "{}", IMAGE_CONFIG),
    new ConfigFile(adminText ?? "{}", ADMIN_CONFIG),
  ];
}

/** What each of the two files sets. */
export function readConfigFiles(
  files: Readable,
  adminText?: string,
): { image: Partial<Config>; admin: Partial<Config>; warnings: string[] } {
  const [imageFile, adminFile] = configFilesOf(files, adminText);
  const [image, admin] = [imageFile.read(adminFile), adminFile.read()];
  return {
    image: checked(image.values, IMAGE_CONFIG),
    admin: checked(admin.values, ADMIN_CONFIG),
    warnings: [...image.warnings, ...admin.warnings],
  };
}

/** Each key comes from the administrator's file, else from the image's, else from the defaults. */
export function readConfig(files: Readable): Config {
  const { image, admin } = readConfigFiles(files);
  return { ...DEFAULTS, ...image, ...admin };
}

function checked(config: Partial<Config>, fileName: string): Partial<Config> {
  const { sha256, key, identity, issuer } = config.verify ?? {};
  const hasHalfAnIdentity = Boolean(identity) !== Boolean(issuer);
  const hasTwoSigners = Boolean(key && identity);
  const checksNothing = !sha256 && !key && !identity;
  if (config.verify && (hasHalfAnIdentity || hasTwoSigners || checksNothing)) {
    throw new InstallerError(
      "recipe",
      `${fileName}: "verify" takes "sha256", or "key", or "identity" with "issuer"`,
    );
  }
  return config;
}

/** Sets keys in the administrator's file, and leaves the others and its comments as they are. */
export function amendConfig(files: RootFiles, changes: Partial<Config>): void {
  const formattingOptions = { insertSpaces: true, tabSize: 2 };
  let text = files.read(ADMIN_CONFIG)?.replace(/^\ufeff/, "") ?? "{}\n";
  const set = (key: string, value: unknown): void => {
    text = applyEdits(text, modify(text, [key], value, { formattingOptions }));
  };
  const { root } = new Document(Buffer.from(text), ADMIN_CONFIG);
  const written = (root.children ?? []).map(({ children }) => String(children?.[0]?.value));
  for (const [key, value] of Object.entries(changes)) {
    // A repeat of the key, in whatever case, would else override the change.
    const repeats = written.filter(
      (other, index) => knownSpelling(other, [key]) && index !== written.indexOf(key),
    );
    for (const other of repeats) {
      set(other, undefined);
    }
    set(key, value);
  }
  files.write(ADMIN_CONFIG, text);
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

/** The values of `iPkgMngStatus` in abroot.json, which says whether packages may be layered on the image. */
export const LAYERING = { disabled: 0, enabled: 1, needsAgreement: 2 } as const;

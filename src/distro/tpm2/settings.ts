// What `luks-tpm2` leaves in each root, for its boots and for the roots that upgrades build. docs/secure-boot.md
// describes the format.

import { ignoring } from "../../core/errors.ts";
import { parseJsonObject, textOf } from "../../core/json.ts";
import { Secret } from "../../core/secret.ts";
import { checkVersion } from "../../core/version.ts";
import type { RootFiles } from "../../system/files/root-files.ts";

export const TPM2_FOLDER = "/usr/lib/luks-tpm2";
const SETTINGS_FILE = `${TPM2_FOLDER}/settings.json`;
/** Only an encrypted root has this. It opens every volume of the system, and proves that the root is the system's. */
export const VOLUME_KEY = `${TPM2_FOLDER}/volume.key`;
export const POLICY_PUBLIC_KEY = `${TPM2_FOLDER}/policy.pub`;
/** Signs each kernel's measurements, so that the TPM takes it. */
export const POLICY_PRIVATE_KEY = `${TPM2_FOLDER}/policy.key`;
/** A LUKS header is not authenticated, and could name a cipher that encrypts nothing. Only this one is accepted. */
export const CIPHER = "aes-xts-plain64";

const VERSION = 1;

export interface Tpm2Settings {
  /** The UUIDs of the LUKS volumes that the TPM opens. */
  readonly volumes: readonly string[];
  /** Whether the key is released only to a signed initramfs. Otherwise it is bound to the state of Secure Boot alone. */
  readonly hasSignedPolicy: boolean;
  readonly hasPin: boolean;
  /** A writable folder on an encrypted volume. It has `pending` and `pin` until a boot has enrolled the TPM. */
  readonly stateFolder: string;
  /** The key file with which the TPM is enrolled. */
  readonly keyFile: string;
}

export function readTpm2Settings(root: RootFiles): Tpm2Settings | undefined {
  const text = root.read(SETTINGS_FILE);
  if (text === undefined) {
    return undefined;
  }
  const { version, volumes, hasSignedPolicy, hasPin, stateFolder, keyFile } = parseJsonObject(text);
  checkVersion(SETTINGS_FILE, version, VERSION);
  return {
    volumes: Array.isArray(volumes) ? volumes.map(String) : [],
    hasSignedPolicy: hasSignedPolicy === true,
    hasPin: hasPin === true,
    stateFolder: textOf(stateFolder),
    keyFile: textOf(keyFile),
  };
}

export function writeTpm2Settings(root: RootFiles, settings: Tpm2Settings): void {
  root.write(SETTINGS_FILE, `${JSON.stringify({ version: VERSION, ...settings })}\n`);
}

/** Undefined too for a user who may not read it. */
export function readVolumeKey(root: RootFiles): Secret | undefined {
  const text = ignoring(["EACCES"], () => root.read(VOLUME_KEY));
  return text === undefined ? undefined : new Secret(text);
}

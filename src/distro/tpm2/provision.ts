// Puts into a root what it takes to be opened by the TPM, and to enrol that.

/// <reference path="../../core/shell-text.d.ts" />

import { shellVariables } from "../../core/text.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import enrollScript from "./enroll.sh";
import { GUARD_ARCHIVE, guardArchive } from "./guard.ts";
import {
  POLICY_PRIVATE_KEY,
  POLICY_PUBLIC_KEY,
  readTpm2Settings,
  TPM2_FOLDER,
  type Tpm2Settings,
  VOLUME_KEY,
  writeTpm2Settings,
} from "./settings.ts";

export const ENROLL_PROGRAM = "/usr/sbin/installer-tpm2-enroll";
const UNIT_FOLDER = "/usr/lib/systemd/system";
const UNIT = "installer-tpm2-enroll.service";

/** Absent where the root is not encrypted, or the policy not signed. */
export interface RootSecrets {
  readonly volumeKey?: string;
  readonly policy?: { readonly privateKey: string; readonly publicKey: string };
}

export function provisionRoot(
  root: RootFiles,
  settings: Tpm2Settings,
  { volumeKey, policy }: RootSecrets,
): void {
  writeTpm2Settings(root, settings);
  if (volumeKey !== undefined) {
    root.write(VOLUME_KEY, volumeKey, 0o400);
  }
  if (volumeKey !== undefined && policy) {
    root.write(POLICY_PRIVATE_KEY, policy.privateKey, 0o400);
    root.write(POLICY_PUBLIC_KEY, policy.publicKey);
    root.write(GUARD_ARCHIVE, guardArchive(volumeKey));
  }

  const { volumes, keyFile, stateFolder, hasPin } = settings;
  const variables = {
    VOLUMES: volumes.join(" "),
    KEY_FILE: keyFile,
    STATE: stateFolder,
    PUBLIC_KEY: policy ? POLICY_PUBLIC_KEY : "",
    WITH_PIN: hasPin ? "yes" : "no",
  };
  root.write(`${TPM2_FOLDER}/enroll.conf`, shellVariables(variables));
  root.write(ENROLL_PROGRAM, enrollScript, 0o755);
  root.write(`${UNIT_FOLDER}/${UNIT}`, unitText(stateFolder));
  root.symlink(`${UNIT_FOLDER}/multi-user.target.wants/${UNIT}`, `../${UNIT}`);
}

function unitText(stateFolder: string): string {
  return `[Unit]
Description=Enrol the TPM in the encrypted volumes
After=local-fs.target tpm2.target
ConditionPathExists=${stateFolder.replaceAll("%", "%%")}/pending

[Service]
Type=oneshot
ExecStart=${ENROLL_PROGRAM} --first-boot
`;
}

/** Gives a new root of an A/B system what the present one has, if that has anything. */
export function provisionLike(root: RootFiles, present: RootFiles): void {
  const settings = readTpm2Settings(present);
  if (!settings) {
    return;
  }
  const [privateKey, publicKey] = [present.read(POLICY_PRIVATE_KEY), present.read(POLICY_PUBLIC_KEY)];
  provisionRoot(root, settings, {
    volumeKey: present.read(VOLUME_KEY),
    policy: privateKey && publicKey ? { privateKey, publicKey } : undefined,
  });
}

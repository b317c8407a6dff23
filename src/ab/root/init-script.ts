// Installs init.sh into a root, with its configuration and its systemd units.

/// <reference path="../../core/shell-text.d.ts" />

import type { Bootloader } from "../../bootloaders/bootloader.ts";
import { shellVariables } from "../../core/text.ts";
import { databaseOf } from "../../distro/packages/in-root.ts";
import { CIPHER, readTpm2Settings, VOLUME_KEY } from "../../distro/tpm2/settings.ts";
import type { Volume } from "../../system/block/volume.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { AUTO_UNITS, ENABLED_AUTO_UNITS } from "../auto/units.ts";
import { varSettingsIn } from "../etc/fstab.ts";
import { describeVersions } from "../loader/record.ts";
import { INIT } from "../state/paths.ts";
import initScript from "./init.sh";

const UNIT_FOLDER = "/usr/lib/systemd/system";
const HEALTH_UNIT = "abroot-healthy.service";

const HEALTH_UNIT_TEXT = `[Unit]
Description=Note that this A/B root has come up
Requires=boot-complete.target
After=boot-complete.target multi-user.target
ConditionPathExists=/run/abroot/booted

[Service]
Type=oneshot
RemainAfterExit=yes
ExecStart=${INIT} healthy
`;

const LOADER_UNIT_TEXT = `[Unit]
Description=Update the bootloader from this A/B root
After=multi-user.target ${HEALTH_UNIT}
Before=abroot-upgrade.service abroot-reboot.service
ConditionPathExists=/run/abroot/healthy

[Service]
Type=oneshot
ExecStart=${INIT} bootloader
`;

const BOOT_UNITS = { [HEALTH_UNIT]: HEALTH_UNIT_TEXT, "abroot-bootloader.service": LOADER_UNIT_TEXT };

/** What the init script must know before /var is mounted. */
export interface InitConfig {
  readonly label: string;
  readonly var: Volume;
  readonly bootUuid: string;
  readonly healthTimeout: number;
  readonly loader: Bootloader;
}

/** Whether the root's crypttab allows discards on a volume. The script cannot read that itself, as it lies in /var. */
function hasDiscardOption(root: RootFiles, luksUuid: string | undefined): boolean {
  if (!luksUuid) {
    return false;
  }
  const entries = (root.read("/etc/crypttab") ?? "").split("\n").map((line) => line.trim().split(/\s+/));
  return entries.some(
    ([name = "", source = "", , options = ""]) =>
      !name.startsWith("#") && source.includes(luksUuid) && options.split(",").includes("discard"),
  );
}

export function writeBootFiles(root: RootFiles, config: InitConfig): void {
  const varSettings = varSettingsIn(root);
  const variables = {
    LABEL: config.label,
    VAR_UUID: config.var.uuid,
    VAR_LUKS_UUID: config.var.luksUuid ?? "",
    VAR_DISCARDS: hasDiscardOption(root, config.var.luksUuid) ? "yes" : "",
    VAR_OPTIONS: varSettings.options,
    VAR_CHECKED: varSettings.isChecked ? "yes" : "",
    BOOT_UUID: config.bootUuid,
    HEALTH_TIMEOUT: String(config.healthTimeout),
    PACKAGE_DATABASES: databaseOf(root).varFolder ?? "",
    LOADER: describeVersions(config.loader.updates.versionsIn(root)),
    VOLUME_KEY: root.exists(VOLUME_KEY) ? VOLUME_KEY : "",
    CIPHER,
    VAR_HAS_TPM: readTpm2Settings(root)?.volumes.includes(config.var.luksUuid ?? "") ? "yes" : "",
  };

  root.write(INIT, initScript, 0o755);
  root.write("/usr/lib/abroot/system.conf", shellVariables(variables));
  root.write("/usr/lib/abroot/loader.sh", config.loader.initFunctions);
  for (const [name, text] of Object.entries({ ...BOOT_UNITS, ...AUTO_UNITS })) {
    root.write(`${UNIT_FOLDER}/${name}`, text);
  }
  for (const name of [...Object.keys(BOOT_UNITS), ...ENABLED_AUTO_UNITS]) {
    root.symlink(`${UNIT_FOLDER}/multi-user.target.wants/${name}`, `../${name}`);
  }
}

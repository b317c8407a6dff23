/// <reference path="./shell-text.d.ts" />

import { DATABASE_FOLDERS } from "../../distro/packages/registry.ts";
import type { Volume } from "../../system/block/volume.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { INIT } from "../state/paths.ts";
import initScript from "./init.sh";

const UNITS = "/usr/lib/systemd/system";
const UNIT = "abroot-healthy.service";

const UNIT_TEXT = `[Unit]
Description=Note that this A/B root has come up
Requires=boot-complete.target
After=boot-complete.target multi-user.target
ConditionPathExists=/run/abroot/booted

[Service]
Type=oneshot
RemainAfterExit=yes
ExecStart=${INIT} healthy
`;

export interface BootFacts {
  readonly label: string;
  readonly var: Volume;
  readonly bootUuid: string;
  readonly healthTimeout: number;
}

/** Gives a root the init script, what that must know before /var is there, and the unit that ends a trial. */
export function writeBootFiles(root: RootFiles, facts: BootFacts): void {
  const values = {
    LABEL: facts.label,
    VAR_UUID: facts.var.uuid,
    VAR_LUKS_UUID: facts.var.luksUuid ?? "",
    BOOT_UUID: facts.bootUuid,
    HEALTH_TIMEOUT: String(facts.healthTimeout),
    PACKAGE_DATABASES: DATABASE_FOLDERS.join(" "),
  };
  const lines = Object.entries(values).map(
    ([name, value]) => `${name}='${value.replaceAll("'", "'\\''")}'\n`,
  );
  root.write(INIT, initScript, 0o755);
  root.write("/usr/lib/abroot/system.conf", lines.join(""));
  root.write(`${UNITS}/${UNIT}`, UNIT_TEXT);
  root.symlink(`${UNITS}/multi-user.target.wants/${UNIT}`, `../${UNIT}`);
}

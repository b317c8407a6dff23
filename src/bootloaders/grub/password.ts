// GRUB's manual has its password put in a script of /etc/grub.d. The A/B menu runs none of those scripts.

import { isExecutable } from "../../system/exec/tools.ts";
import type { RootFiles } from "../../system/files/root-files.ts";

/** On the boot volume, beside the menu. */
export const PASSWORD_FILE = "abroot-users.cfg";
const SCRIPTS = "/etc/grub.d";
/** A line with a variable or a command in it means something only to its script. */
const PLAIN_SETTING = /^\s*(set superusers=|password(_pbkdf2)? )[^$`;\\]*$/;

export function copyMenuPassword(root: RootFiles, boot: RootFiles): void {
  // grub-mkconfig runs only the executable ones, and no backups.
  const scripts = root
    .list(SCRIPTS)
    .filter((name) => !/~$|\.(dpkg-\w+|rpmsave|rpmnew)$/.test(name))
    .sort()
    .map((name) => `${SCRIPTS}/${name}`)
    .filter((path) => isExecutable(root.locate(path)));
  const lines = scripts
    .flatMap((path) => root.read(path)?.split("\n") ?? [])
    .filter((line) => PLAIN_SETTING.test(line));

  const path = `/grub/${PASSWORD_FILE}`;
  if (
    lines.some((line) => line.includes("set superusers=")) &&
    lines.some((line) => /^\s*password/.test(line))
  ) {
    boot.write(path, `${[...lines, "export superusers"].join("\n")}\n`, 0o600);
  } else {
    boot.remove(path);
  }
}

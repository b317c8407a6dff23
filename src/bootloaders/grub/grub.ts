import { blockAndParents, isLogicalVolume, isRaidArray, UNREAD } from "../../disk-model/model.ts";
import type { Bootloader } from "../bootloader.ts";
import { hasAbMenu, INIT_FUNCTIONS, MENU_PATH, readMenu, readTrialOutcome, writeMenu } from "./ab-menu.ts";
import { defaultEntry } from "./default-entry.ts";
import { copyMenuPassword } from "./password.ts";
import { presetSteps } from "./preset.ts";
import { setResumeArguments } from "./resume-arguments.ts";
import { ENTRY_FILE, entryTemplate, writeEntry } from "./root-entry.ts";
import { findBios } from "./update/bios.ts";
import { findEfi, removeStaged } from "./update/efi.ts";
import { versionsIn } from "./update/versions.ts";

/** The filesystems on which GRUB can rewrite its environment block. An inactive volume's is unknown, so it passes. */
const WRITABLE_BY_GRUB = ["ext2", "ext3", "ext4", UNREAD];

/** Runs first among grub-mkconfig's scripts, and stops it on a booted A/B system. */
const MENU_GUARD = `#!/bin/sh
# grub-mkconfig would replace the A/B menu with one that cannot boot.
[ -e /run/abroot/booted ] || exit 0
echo "The boot menu belongs to the A/B upgrades: use 'installer kargs', or /boot/grub/custom.cfg." >&2
exit 1
`;

/** Reads the settings as grub-mkconfig does, and prints the arguments of its default entry. */
const PRINT_KARGS =
  'for f in /etc/default/grub /etc/default/grub.d/*.cfg; do [ ! -f "$f" ] || . "$f"; done >&2; printf "%s " "$GRUB_CMDLINE_LINUX" "$GRUB_CMDLINE_LINUX_DEFAULT"';

export const grub: Bootloader = {
  id: "grub",
  name: "GRUB",
  isInImage: (image) => image.hasCommand("grub-install") || image.hasCommand("grub2-install"),
  setResumeArguments,
  menuMountpoint: (mounts) => mounts.find(({ target }) => target === "/boot")?.target,
  defaultEntry,

  preset: { biosPartition: { name: "grub", flag: "bios_grub", sizeMiB: 1 }, steps: presetSteps },

  bootVolumeProblem(boot) {
    const isMapped = blockAndParents(boot).some((block) => isLogicalVolume(block) || isRaidArray(block));
    if (isMapped || !WRITABLE_BY_GRUB.includes(boot.content?.type ?? "")) {
      return `GRUB cannot note a boot attempt on ${boot.id}, so /boot must be a plain ext4 partition`;
    }
    return undefined;
  },
  async defaultKargs(root) {
    const { stdout } = await root.run(["sh", "-c", PRINT_KARGS]);
    return stdout;
  },
  kargsSettings: ["/etc/default/grub", "/etc/default/grub.d"],
  copyMenuPassword,
  protectMenu(root) {
    if (root.exists("/etc/grub.d")) {
      root.write("/etc/grub.d/00_abroot", MENU_GUARD, 0o755);
    }
  },

  menuPath: MENU_PATH,
  hasAbMenu,
  readMenu,
  writeMenu,
  readTrialOutcome,
  initFunctions: INIT_FUNCTIONS,

  entryFile: ENTRY_FILE,
  entryTemplate,
  writeEntry,

  updates: { versionsIn, findBios, findEfi, removeStaged },
};

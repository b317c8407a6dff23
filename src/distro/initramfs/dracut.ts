// Fedora's and SUSE's generator, which Debian also offers.

import type { BlockDevice } from "../../system/block/device.ts";
import { luksUuidsUnder } from "../../system/block/luks.ts";
import { logicalVolumeOf } from "../../system/block/lvm.ts";
import type { Host } from "../../system/exec/host.ts";
import { describeArraysUnder } from "../arrays.ts";
import { kernelVersions } from "../kernels.ts";
import { hasCryptsetup, type InitramfsGenerator } from "./generator.ts";
import { luksArguments, namesVolume, settingsIn, type Unlocking, unnamedIn } from "./unlocking.ts";

const VOLUME_SETTINGS = "/etc/dracut.conf.d/installer.conf";
const MODULE = "/usr/lib/dracut/modules.d/99installer-crypttab/module-setup.sh";
/** dracut reads this into its own shell, so it sees dracut's variables. */
const COPY_CRYPTTAB = `#!/bin/bash
# systemd unlocks only the volumes that the real kernel command line or crypttab names, and dracut leaves
# crypttab out of an initramfs that is not made for one host. This copies the lines that the boot needs.
install() {
  local karg uuid table=$initdir/etc/crypttab
  for karg in $kernel_cmdline; do
    uuid=\${karg#rd.luks.uuid=}
    if [[ $uuid != "$karg" ]] && ! grep -qsF -- "$uuid" "$table"; then
      grep -sF -- "$uuid" /etc/crypttab >> "$table"
    fi
  done
  return 0
}
`;

async function kargsToAssemble(host: Host, device: BlockDevice): Promise<Set<string>> {
  const arrays = await describeArraysUnder(host, [device]);
  const groups = device.foundation.flatMap((lower) => logicalVolumeOf(lower)?.group ?? []);
  return new Set([
    ...luksUuidsUnder(device).map((uuid) => `rd.luks.uuid=${uuid}`),
    ...arrays.map(({ uuid }) => `rd.md.uuid=${uuid}`),
    ...groups.map((group) => `rd.lvm.vg=${group}`),
  ]);
}

const CRYPTTAB = /^etc\/crypttab$/;
const BUILT_IN_KARGS = /^etc\/cmdline(\.d\/[^/]+\.conf)?$/;
const CRYPT_HOOK = /\/hooks\/cmdline\/\d+-parse-crypt\.sh$/;

const unlocking: Unlocking = {
  marker: /^(usr\/)?lib\/dracut-lib\.sh$/,
  reads: new RegExp([CRYPTTAB, BUILT_IN_KARGS, CRYPT_HOOK].map(({ source }) => source).join("|")),
  problem(luksUuid, initramfs, kargs) {
    const builtIn = settingsIn(initramfs, BUILT_IN_KARGS).flatMap((line) => line.split(/\s+/));
    const all = [...builtIn, ...kargs];
    const turnedOff = all.find((karg) => /^(rd\.)?luks=(0|no|off)$/.test(karg));
    if (turnedOff) {
      return { reason: `it boots with ${turnedOff}`, isCertain: false };
    }
    const hasSystemd = initramfs.names.some((name) => name.endsWith("lib/systemd/systemd"));
    if (hasSystemd && !initramfs.names.some((name) => name.endsWith("/systemd-cryptsetup"))) {
      return { reason: "it has systemd without systemd-cryptsetup", isCertain: false };
    }
    const [inMenu, inAll] = [luksArguments(kargs), luksArguments(all)];
    const unlocksAny = inAll.length === 0 && all.some((karg) => /^rd\.auto(=1)?$/.test(karg));
    // systemd does not see the built-in arguments, and dracut without systemd does not go by crypttab.
    if (unlocksAny || namesVolume(hasSystemd ? inMenu : inAll, luksUuid)) {
      return undefined;
    }
    if (!hasSystemd) {
      return unnamedIn(inAll, "no rd.luks.uuid= names that");
    }

    const table = settingsIn(initramfs, CRYPTTAB);
    if (namesVolume(table, luksUuid)) {
      const reason = "the menu's rd.luks arguments pick other volumes";
      return inMenu.length > 0 ? { reason, isCertain: false } : undefined;
    }
    const { reason, isCertain } = unnamedIn(
      [...table, ...inMenu],
      "neither its etc/crypttab nor an rd.luks.uuid= in the menu names that",
    );
    // An older dracut writes the crypttab line for a built-in argument itself. A newer one only starts systemd's unit.
    const onlyStartsUnit = settingsIn(initramfs, CRYPT_HOOK).some((line) =>
      line.includes("systemd-cryptsetup@"),
    );
    return { reason, isCertain: isCertain && (inAll.length === 0 || onlyStartsUnit) };
  },
};

export const dracut: InitramfsGenerator = {
  command: "dracut",
  canUnlockRoot: hasCryptsetup,
  unlocking,
  settings: ["/usr/lib/dracut", "/etc/dracut.conf", "/etc/dracut.conf.d"],

  // An initramfs that is not made for one host assembles only the devices that its command line names.
  async writeSettings(host, files, { root: { device } }) {
    const kargs = await kargsToAssemble(host, device);
    if (kargs.size > 0) {
      files.write(VOLUME_SETTINGS, `kernel_cmdline+=" ${[...kargs].join(" ")} "\n`);
    }
  },

  // A host-only initramfs would get the module and the device only if the installing machine resumed from it.
  async writeResume(host, files, { volume: { device }, source }) {
    const kargs = [...(await kargsToAssemble(host, device))];
    const path = source.replace(/^UUID=/, "/dev/disk/by-uuid/");
    const assembly =
      kargs.length > 0 ? `add_device+=" ${path} "\nkernel_cmdline+=" ${kargs.join(" ")} "\n` : "";
    files.write("/etc/dracut.conf.d/installer-resume.conf", `add_dracutmodules+=" resume "\n${assembly}`);
  },

  writeTpm2Settings(files, { isForAnyRoot }) {
    const lines = [
      'add_dracutmodules+=" crypt tpm2-tss systemd-pcrphase "',
      'install_items+=" sha256sum "',
      ...(isForAnyRoot ? ["hostonly=no"] : []),
    ];
    files.write("/etc/dracut.conf.d/zz-installer-tpm2.conf", `${lines.join("\n")}\n`);
    if (isForAnyRoot) {
      files.remove(VOLUME_SETTINGS);
    }
  },

  addScripts(files, { root, others }) {
    const usesLuks = [root, ...others].some(({ device }) => luksUuidsUnder(device).length > 0);
    if (usesLuks && files.exists("/usr/lib/dracut/modules.d")) {
      files.write(MODULE, COPY_CRYPTTAB, 0o755);
    }
  },

  commandsFor(files, onlyVersion) {
    // A rescue kernel has no modules of its own, and keeps the initramfs that it has.
    const hasModules = (version: string): boolean => files.exists(`/lib/modules/${version}`);
    const versions = onlyVersion ? [onlyVersion] : kernelVersions(files.list("/boot")).filter(hasModules);
    // Debian's kernel packages replace and remove only a file with Debian's name for it.
    const isDebian = files.exists("/etc/debian_version");
    return versions.map((version) => [
      "dracut",
      "--force",
      "--kver",
      version,
      ...(isDebian ? [`/boot/initrd.img-${version}`] : []),
    ]);
  },
};

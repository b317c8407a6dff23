// Fedora's and SUSE's generator, which Debian also offers.

import type { BlockDevice } from "../../system/block/device.ts";
import { luksUuidsUnder } from "../../system/block/luks.ts";
import { logicalVolumeOf } from "../../system/block/lvm.ts";
import type { Host } from "../../system/exec/host.ts";
import { describeArraysUnder } from "../arrays.ts";
import { kernelVersions } from "../kernels.ts";
import type { InitramfsGenerator } from "./generator.ts";
import { hasCryptsetup } from "./generator.ts";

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

export const dracut: InitramfsGenerator = {
  command: "dracut",
  canUnlockRoot: hasCryptsetup,

  // An initramfs that is not made for one host assembles only the devices that its command line names.
  async writeSettings(host, files, { root: { device } }) {
    const kargs = await kargsToAssemble(host, device);
    if (kargs.size > 0) {
      files.write("/etc/dracut.conf.d/installer.conf", `kernel_cmdline+=" ${[...kargs].join(" ")} "\n`);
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

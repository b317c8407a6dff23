// Fedora's and SUSE's generator, which Debian also offers.

import { luksUuidsUnder } from "../../system/block/luks.ts";
import { logicalVolumeOf } from "../../system/block/lvm.ts";
import { describeArraysUnder } from "../arrays.ts";
import { kernelVersions } from "../kernels.ts";
import type { InitramfsGenerator } from "./generator.ts";
import { hasCryptsetup } from "./generator.ts";

export const dracut: InitramfsGenerator = {
  command: "dracut",
  canUnlockRoot: hasCryptsetup,

  // An initramfs that is not made for one host assembles only the devices that its command line names.
  async writeSettings(host, files, { root: { device } }) {
    const arrays = await describeArraysUnder(host, [device]);
    const groups = device.foundation.flatMap((lower) => logicalVolumeOf(lower)?.group ?? []);
    const kargs = new Set([
      ...luksUuidsUnder(device).map((uuid) => `rd.luks.uuid=${uuid}`),
      ...arrays.map(({ uuid }) => `rd.md.uuid=${uuid}`),
      ...groups.map((group) => `rd.lvm.vg=${group}`),
    ]);
    if (kargs.size > 0) {
      files.write("/etc/dracut.conf.d/installer.conf", `kernel_cmdline+=" ${[...kargs].join(" ")} "\n`);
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

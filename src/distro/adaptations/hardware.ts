// What the image remembers of the builder's disks, network and other hardware.

import type { SystemFiles } from "../../sources/index/system-files.ts";
import type { Adaptation } from "./adaptation.ts";
import { removals } from "./edits.ts";
import { filesIn, lineEdits, linesOf, notRemovedByRecipe, present, recipeMentions } from "./reading.ts";

const RESUME_FILE = "/etc/initramfs-tools/conf.d/resume";
const GENERATOR_SETTINGS_IN_USR = /^\/usr\/(share\/initramfs-tools\/conf\.d|lib\/dracut\/dracut\.conf\.d)\//;

function initramfsToolsSettings(image: SystemFiles): string[] {
  return [
    ...present(image, ["/etc/initramfs-tools/initramfs.conf"]),
    ...filesIn(image, "/etc/initramfs-tools/conf.d"),
    ...filesIn(image, "/usr/share/initramfs-tools/conf.d"),
  ];
}

function dracutSettings(image: SystemFiles): string[] {
  return [
    ...present(image, ["/etc/dracut.conf"]),
    ...filesIn(image, "/etc/dracut.conf.d", /\.conf$/),
    ...filesIn(image, "/usr/lib/dracut/dracut.conf.d", /\.conf$/),
  ];
}

function grubSettings(image: SystemFiles): string[] {
  return [...present(image, ["/etc/default/grub"]), ...filesIn(image, "/etc/default/grub.d", /\.cfg$/)];
}

/** Every boot would wait for a swap device that only the builder has. */
export const resume: Adaptation = {
  name: "resume",
  reads: GENERATOR_SETTINGS_IN_USR,
  async examine(image, situation) {
    const purpose = "resume from no swap of the builder's";
    // An image that is made for one recipe may name the swap that the recipe turns on.
    const isStale = (device: string): boolean => !recipeMentions(situation, device);

    const variables = await lineEdits(image, initramfsToolsSettings(image), purpose, (line, path) => {
      const device = /^\s*(?:export\s+)?RESUME=["']?([^"'\s]+)/.exec(line)?.[1];
      if (!device || ["none", "auto"].includes(device) || !isStale(device)) {
        return line;
      }
      // With no setting at all, initramfs-tools takes the swap of the machine that it runs on.
      return path === RESUME_FILE ? "RESUME=none" : undefined;
    });

    const withKargs = [
      ...grubSettings(image),
      ...dracutSettings(image),
      ...present(image, ["/etc/kernel/cmdline"]),
    ];
    const kargs = await lineEdits(image, withKargs, purpose, (line) => {
      const device = /(?<![\w.-])resume=([^\s"'$]+)/.exec(line)?.[1];
      return device && isStale(device) ? line.replace(/ ?(?<![\w.-])resume(_offset)?=[^\s"'$]+/g, "") : line;
    });
    return { edits: [...variables, ...kargs] };
  },
};

const DISK_LISTS = [
  // LVM ignores every device that this file does not list.
  "/etc/lvm/devices/system.devices",
  "/etc/lvm/cache/.cache",
  "/etc/blkid.tab",
  "/boot/grub/device.map",
  "/boot/grub2/device.map",
];

export const diskNames: Adaptation = {
  name: "disk-names",
  async examine(image, situation) {
    // Ubuntu's cloud images name their root partition so.
    const forcedRoot = await lineEdits(
      image,
      grubSettings(image),
      "force no root of the builder's",
      (line) => (/^\s*GRUB_FORCE_PARTUUID=["']?\w/.test(line) ? undefined : line),
    );
    return { edits: [...removals(notRemovedByRecipe(situation, present(image, DISK_LISTS))), ...forcedRoot] };
  },
};

const LEASE_FOLDERS = ["dhcp", "dhcp3", "dhclient", "dhcpcd", "dhcpcd5", "NetworkManager"].map(
  (name) => `/var/lib/${name}`,
);
/** A client's leases and identifiers. `dhcpd.leases` is a server's, which does not start without it. */
const LEASE = /^(?!dhcpd6?\.).*\.lease[s6]?$|^(duid|secret)$/;

export const networkState: Adaptation = {
  name: "network-state",
  async examine(image, situation) {
    const paths = [
      ...LEASE_FOLDERS.flatMap((folder) => filesIn(image, folder, LEASE)),
      ...present(image, ["/etc/dhcpcd.duid", "/etc/dhcpcd.secret"]),
    ];
    // An empty file or a link to /dev/null under these names only turns the rules' generator off.
    for (const path of filesIn(image, "/etc/udev/rules.d", /^\d+-persistent-(net|cd)\.rules$/)) {
      if ((await linesOf(image, path)).some((line) => /ATTR\{address\}|ENV\{GENERATED\}/.test(line))) {
        paths.push(path);
      }
    }
    return { edits: removals(notRemovedByRecipe(situation, paths)) };
  },
};

/** These settings make an initramfs with drivers only for the machine that runs the generator. */
export const genericInitramfs: Adaptation = {
  name: "generic-initramfs",
  reads: GENERATOR_SETTINGS_IN_USR,
  async examine(image, situation) {
    const purpose = "include the drivers for any hardware";
    const mkinitcpioSettings = [
      ...present(image, ["/etc/mkinitcpio.conf"]),
      ...filesIn(image, "/etc/mkinitcpio.conf.d", /\.conf$/),
    ];
    const edits = [
      ...(await lineEdits(image, initramfsToolsSettings(image), purpose, (line) =>
        line.replace(/^(\s*(?:export\s+)?MODULES=["']?)dep\b/, "$1most"),
      )),
      ...(await lineEdits(image, dracutSettings(image), purpose, (line) =>
        line.replace(/^(\s*hostonly=["']?)yes\b/, "$1no"),
      )),
      ...(await lineEdits(image, mkinitcpioSettings, purpose, (line) =>
        /^\s*HOOKS=/.test(line) ? line.replace(/ ?\bautodetect\b/, "") : line,
      )),
    ];
    return edits.length === 0 || (await situation.isForThisMachine()) ? {} : { edits };
  },
};

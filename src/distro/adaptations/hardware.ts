// What the image remembers of the builder's disks, network and other hardware.

import type { Adaptation } from "./adaptation.ts";
import { removals } from "./edits.ts";
import { DEBCONF_ANSWERS, examineLoaderDisks } from "./loader-disks.ts";
import {
  filesIn,
  isSetting,
  lineEdits,
  linesOf,
  notRemovedByRecipe,
  present,
  recipeMentions,
  someOf,
} from "./reading.ts";
import {
  dracutSettings,
  GENERATOR_SETTINGS_IN_USR,
  grubSettings,
  initramfsToolsSettings,
  KERNEL_CMDLINE,
  mkinitcpioSettings,
} from "./settings-files.ts";

const RESUME_FILE = "/etc/initramfs-tools/conf.d/resume";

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

    const withKargs = [...grubSettings(image), ...dracutSettings(image), ...present(image, [KERNEL_CMDLINE])];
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
  reads: new RegExp(`^${DEBCONF_ANSWERS}$`),
  async examine(image, situation) {
    // Ubuntu's cloud images name their root partition so.
    const forcedRoot = await lineEdits(
      image,
      grubSettings(image),
      "force no root of the builder's",
      (line) => (/^\s*GRUB_FORCE_PARTUUID=["']?\w/.test(line) ? undefined : line),
    );
    const lists = removals(notRemovedByRecipe(situation, present(image, DISK_LISTS)));
    const { edits = [], warnings } = await examineLoaderDisks(image, situation);
    return { edits: [...lists, ...forcedRoot, ...edits], warnings };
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

const NETWORK_FOLDERS = [
  "/etc/netplan",
  "/etc/NetworkManager/system-connections",
  "/etc/network/interfaces.d",
  "/etc/sysconfig/network",
  "/etc/sysconfig/network-scripts",
  "/etc/systemd/network",
];
const MAC_SETTING = /(mac-?address|hwaddr|macaddr|lladdr).{0,20}?([0-9a-f]{2}:){5}[0-9a-f]{2}/i;

/** An image may be made for the machine that has the card, and without the match its settings would fit any card. */
export const networkCards: Adaptation = {
  name: "network-cards",
  async examine(image) {
    const candidates = [
      ...present(image, ["/etc/network/interfaces"]),
      ...NETWORK_FOLDERS.flatMap((folder) => filesIn(image, folder)),
    ];
    const paths: string[] = [];
    for (const path of candidates) {
      if ((await linesOf(image, path)).some((line) => isSetting(line) && MAC_SETTING.test(line))) {
        paths.push(path);
      }
    }
    const warning = {
      message: `the image names a network card's address in ${someOf(paths)}, so another machine may have no network`,
      cure: "remove the address from the image, or write this machine's settings in a step",
    };
    return { warnings: paths.length > 0 ? [warning] : [] };
  },
};

/** These settings make an initramfs with drivers only for the machine that runs the generator. */
export const genericInitramfs: Adaptation = {
  name: "generic-initramfs",
  reads: GENERATOR_SETTINGS_IN_USR,
  async examine(image, situation) {
    const purpose = "include the drivers for any hardware";
    const edits = [
      ...(await lineEdits(image, initramfsToolsSettings(image), purpose, (line) =>
        line.replace(/^(\s*(?:export\s+)?MODULES=["']?)dep\b/, "$1most"),
      )),
      ...(await lineEdits(image, dracutSettings(image), purpose, (line) =>
        line.replace(/^(\s*hostonly=["']?)yes\b/, "$1no"),
      )),
      ...(await lineEdits(image, mkinitcpioSettings(image), purpose, (line) =>
        /^\s*HOOKS=/.test(line) ? line.replace(/ ?\bautodetect\b/, "") : line,
      )),
    ];
    return edits.length === 0 || (await situation.isForThisMachine()) ? {} : { edits };
  },
};

// Whether a root's initramfs-tools is one whose inputs are known: Debian's own hooks, unchanged, with plain settings.

import { createHash } from "node:crypto";
import { statSync } from "node:fs";
import { basename } from "node:path";
import type { RootFiles } from "../../../system/files/root-files.ts";
import { Doubt, type Subject } from "../reuse/rules.ts";
import { LOCAL, PROGRAMS, SHARED } from "./paths.ts";

export const DPKG_INFO = "/var/lib/dpkg/info";

/**
 * The packages whose hooks have been read, in Debian 12 and 13, each with a file by which an initramfs shows that
 * the hooks ran. Whatever a hook takes from the machine, machine-files.sh must cover.
 */
const KNOWN_PACKAGES: Readonly<Record<string, string>> = {
  "initramfs-tools": "init",
  "initramfs-tools-core": "init",
  "klibc-utils": "usr/bin/ipconfig",
  busybox: "usr/bin/busybox",
  "busybox-static": "usr/bin/busybox",
  udev: "usr/bin/udevadm",
  kmod: "usr/bin/kmod",
  dmsetup: "usr/lib/udev/rules.d/55-dm.rules",
  lvm2: "usr/sbin/lvm",
  "thin-provisioning-tools": "usr/sbin/pdata_tools",
  "cryptsetup-initramfs": "usr/lib/cryptsetup/functions",
  mdadm: "usr/sbin/mdmon",
  "btrfs-progs": "usr/bin/btrfs",
  // Its hook packs something only for a root on XFS, and runs again for each machine.
  xfsprogs: "init",
  reiserfsprogs: "usr/sbin/reiserfsck",
  fuse3: "usr/sbin/mount.fuse3",
  "ntfs-3g": "usr/bin/ntfs-3g",
};

/** The generator's code. What else is in its folder is packed, and so is compared with the initramfs. */
const CODE = [`${SHARED}/hooks`, `${SHARED}/conf-hooks.d`, `${SHARED}/hook-functions`, ...PROGRAMS];
const LOCAL_SETTINGS = /^(initramfs\.conf|update-initramfs\.conf|modules|(conf\.d|scripts)\/.*)$/;
/** An assignment that runs no command and reads no variable. */
const PLAIN_SETTING = /^\s*(export\s+)?\w+=("[^"$`\\]*"|'[^']*'|[\w.,:/=%+-]*)\s*(#.*)?$/;

/** dpkg's list or checksums of a package's files. A package for several architectures has one in its name. */
export function packageLines(files: RootFiles, infoFile: string): string[] {
  return (files.read(`${DPKG_INFO}/${infoFile}`) ?? "").split("\n");
}

/** The MD5 of each file of the generator's code, with its package, as dpkg installed it. */
function packagedCode(files: RootFiles): Map<string, { md5: string; packageName: string }> {
  const code = new Map<string, { md5: string; packageName: string }>();
  for (const infoFile of files.list(DPKG_INFO).filter((name) => name.endsWith(".md5sums"))) {
    const packageName = infoFile.replace(/(:.*)?\.md5sums$/, "");
    for (const line of Object.hasOwn(KNOWN_PACKAGES, packageName) ? packageLines(files, infoFile) : []) {
      const path = `/${line.slice(34)}`;
      if (CODE.some((part) => path === part || path.startsWith(`${part}/`))) {
        code.set(path, { md5: line.slice(0, 32), packageName });
      }
    }
  }
  return code;
}

/** For each package that has hooks here, a file that they pack. */
export function witnesses(files: RootFiles): Map<string, string> {
  const names = [...packagedCode(files).values()].map(({ packageName }) => packageName);
  return new Map(names.map((name) => [name, KNOWN_PACKAGES[name] ?? ""]));
}

export function checkInputsKnown(subject: Subject): void {
  checkCode(subject);
  checkSettings(subject);
}

function checkCode({ root: { files }, states }: Subject): void {
  const packaged = packagedCode(files);
  const present = CODE.flatMap((path) => states.below(path));
  if (packaged.size === 0) {
    throw new Doubt("its update-initramfs is not that of Debian's initramfs-tools");
  }
  const unknown = [
    ...present.filter((path) => !packaged.has(path)),
    ...states.below(LOCAL).filter((path) => !LOCAL_SETTINGS.test(path.slice(LOCAL.length + 1))),
    // update-initramfs runs these after it has made an initramfs.
    ...states.below("/etc/initramfs/post-update.d"),
  ];
  if (unknown.length > 0) {
    throw new Doubt(`there is no telling what ${unknown[0]} does`);
  }
  for (const [path, { md5, packageName }] of packaged) {
    const file = files.locate(path);
    const status = statSync(file, { throwIfNoEntry: false });
    const isTurnedOff = path.startsWith(`${SHARED}/hooks/`) && !((status?.mode ?? 0) & 0o111);
    if (
      !status?.isFile() ||
      isTurnedOff ||
      createHash("md5")
        .update(files.readBytes(path) ?? "")
        .digest("hex") !== md5
    ) {
      throw new Doubt(`${path} is not as the package ${packageName} has it`);
    }
  }
}

/** The lines of a file that are not comments. */
export function settingLines(files: RootFiles, path: string): string[] {
  return (files.read(path) ?? "").split("\n").filter((line) => !/^\s*(#|$)/.test(line));
}

function checkSettings({ root: { files }, states }: Subject): void {
  const settings = [
    `${LOCAL}/initramfs.conf`,
    `${LOCAL}/conf.d`,
    `${SHARED}/conf.d`,
    "/etc/cryptsetup-initramfs/conf-hook",
  ];
  for (const path of settings.flatMap((part) => states.below(part))) {
    for (const line of settingLines(files, path)) {
      if (!PLAIN_SETTING.test(line)) {
        throw new Doubt(`there is no telling what ${path} does`);
      }
      // The first picks the drivers of the hardware at hand, and the second packs keys.
      const [setting] = /\b(MODULES=["']?dep|KEYFILE_PATTERN=["']?[^"'\s])/.test(line)
        ? line.trim().split("=")
        : [];
      if (setting) {
        throw new Doubt(`with ${setting} in ${basename(path)}, it depends on the machine that makes it`);
      }
    }
  }
  if (settingLines(files, "/etc/crypttab").some((line) => /[\s,](keyscript|header)=/.test(line))) {
    throw new Doubt("/etc/crypttab names a key script or a header");
  }
}

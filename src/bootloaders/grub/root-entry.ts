import { copyFileSync } from "node:fs";
import { grubWord, kargsForGrub } from "../../ab/state/kargs.ts";
import { INIT } from "../../ab/state/paths.ts";
import { InstallerError } from "../../core/errors.ts";
import { logicalVolumeOf } from "../../system/block/lvm.ts";
import type { Volume } from "../../system/block/volume.ts";
import type { Host } from "../../system/exec/host.ts";
import { LONG_TIMEOUT } from "../../system/exec/run.ts";
import type { Target } from "../../system/exec/target.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { removeTree } from "../../system/files/trees.ts";

/** What an ABRoot image's own script in /etc/grub.d prints where the commands to boot belong. */
const MARKER = "REPLACED_BY_ABROOT";
/** Whatever would wait for a person restarts the machine instead. */
const ON_TRIAL = "abroot.trial=$abroot_trial panic=5 rd.shell=0 rd.emergency=reboot";

/** The highest version among the kernels in a /boot. */
export function kernelVersion(names: readonly string[]): string {
  const versions = names.flatMap((name) => /^vmlinu[xz]-(.+)/.exec(name)?.[1] ?? []);
  const highest = versions.sort((a, b) => a.localeCompare(b, "en", { numeric: true })).at(-1);
  if (highest) {
    return highest;
  }
  throw new InstallerError("content", "the image has no kernel in /boot");
}

export function initrdAmong(names: readonly string[], version: string): string | undefined {
  return [`initrd.img-${version}`, `initramfs-${version}.img`].find((name) => names.includes(name));
}

/** The kernel, its initramfs, its config and its map. */
export function kernelFiles(names: readonly string[]): string[] {
  const version = kernelVersion(names);
  return names.filter((name) => name.endsWith(`-${version}`) || name === initrdAmong(names, version));
}

export interface BootEntry {
  readonly label: string;
  readonly root: Volume;
  readonly kargs: string;
  /** Of the volume that holds the kernels. */
  readonly initUuid: string;
  /** The image's own menu, with the marker in it. */
  readonly template?: string;
}

/** Runs the configured grub-mkconfig, if the image has a script that leaves us a place in its output. */
export async function menuTemplate(root: Target, command: string): Promise<string | undefined> {
  const { files } = root;
  const scripts = files.list("/etc/grub.d").filter((name) => files.list(`/etc/grub.d/${name}`).length === 0);
  if (
    !scripts.some(
      (name) => files.exists(`/etc/grub.d/${name}`) && files.read(`/etc/grub.d/${name}`)?.includes(MARKER),
    )
  ) {
    return undefined;
  }
  const output = "/boot/grub/abroot.cfg";
  files.makeDirectory("/boot/grub");
  await root.run(["sh", "-c", command.replaceAll("%s", output)], {
    name: "updateGrubCmd",
    seconds: LONG_TIMEOUT,
  });
  const text = files.read(output);
  return text?.includes(MARKER) ? text : undefined;
}

/** Fills a root's folder on the init volume from a /boot, given as a folder of `from`. */
export async function installKernel(
  host: Host,
  from: RootFiles,
  init: RootFiles,
  entry: BootEntry,
): Promise<void> {
  const names = kernelFiles(from.list("/boot"));
  await removeTree(host, init.locateEntry(`/${entry.label}`));
  const folder = init.makeDirectory(`/${entry.label}`);
  for (const name of names) {
    copyFileSync(from.locate(`/boot/${name}`), `${folder}/${name}`);
  }
  init.write(`/${entry.label}/abroot.cfg`, rootMenu(names, entry));
}

function rootMenu(names: readonly string[], { label, root, kargs, initUuid, template }: BootEntry): string {
  const initrd = initrdAmong(names, kernelVersion(names));
  const file = (name: string | undefined): string => grubWord(`/${label}/${name}`);
  const device = logicalVolumeOf(root.device) ? root.device.path : `UUID=${root.uuid}`;
  const linux = (more: string[]): string =>
    [
      `linux ${file(names.find((name) => /^vmlinu[xz]-/.test(name)))}`,
      ...[grubWord(`root=${device}`), "ro", `init=${INIT}`, ...more, ...kargsForGrub(kargs)],
    ].join(" ");
  const start = initrd ? `if initrd ${file(initrd)}; then boot; fi` : "boot";
  const commands = [
    ...(template ? [`search --no-floppy --fs-uuid --set=root ${grubWord(initUuid)}`] : []),
    'if [ -n "$abroot_trial" ]; then',
    `  if ${linux([ON_TRIAL])}; then ${start}; fi`,
    "  reboot",
    "fi",
    `if ${linux([])}; then ${start}; fi`,
  ].join("\n");
  return template ? template.replace(MARKER, () => commands) : `${commands}\n`;
}

// Whether an initramfs has the means to open and mount the root.

import { posix } from "node:path";
import type { Section } from "../../bootloaders/efi-program.ts";
import { GENERATORS } from "../../distro/initramfs/registry.ts";
import { readInitramfsAfterListing } from "../../distro/initramfs/reuse/listing.ts";
import { type InitramfsContents, readInitramfs } from "../../distro/initramfs-contents.ts";
import { luksUuidsUnder } from "../../system/block/luks.ts";
import { logicalVolumeOf } from "../../system/block/lvm.ts";
import { isMdArray } from "../../system/block/raid.ts";
import type { Volume } from "../../system/block/volume.ts";
import type { Host } from "../../system/exec/host.ts";
import type { Link } from "./link.ts";

/** What the boot menu gives the kernel. */
export interface EarlyBoot {
  /** The files of the initramfs, each with its path in the menu and its place on this machine. */
  readonly archives: readonly { readonly path: string; readonly file: string; readonly part?: Section }[];
  readonly kargs: readonly string[];
  /** The lines of the kernel's modules.dep, where the image has that. */
  readonly loadableModules: string;
}

/** dracut can put nearly all of an initramfs into a filesystem image within it. */
const INNER_IMAGE = /^(squash|squashfs|erofs)[-/]root\.img$/;

export async function checkRootAccess(
  host: Host,
  volume: Volume,
  { archives, kargs, loadableModules }: EarlyBoot,
): Promise<Link[]> {
  const luksUuids = luksUuidsUnder(volume.device);
  const keepsText = (name: string): boolean =>
    luksUuids.length > 0 && GENERATORS.some(({ unlocking }) => unlocking.reads.test(name));
  const parts: InitramfsContents[] = [];
  for (const { path, file, part: section } of archives) {
    const part = await (section
      ? readInitramfs(host, file, keepsText, section.offset, section.offset + section.bytes)
      : readInitramfsAfterListing(host, file, keepsText));
    if (!part || part.names.some((name) => INNER_IMAGE.test(name))) {
      return [{ state: "unknown", problem: `the initramfs ${path} cannot be read` }];
    }
    parts.push(part);
  }
  const initramfs = {
    names: parts.flatMap(({ names }) => names),
    texts: new Map(parts.flatMap(({ texts }) => [...texts])),
  };

  const subject =
    archives.length > 0 ? `the initramfs ${archives.at(-1)?.path}` : "its menu loads no initramfs, and so";
  const missing = missingForRoot(volume, initramfs.names, loadableModules);
  if (missing.length > 0) {
    const hint = "add that to the image, or to the settings of its initramfs generator";
    return missing.map((what) => ({ state: "broken", problem: `${subject} lacks ${what}`, hint }));
  }
  return luksUuids.flatMap((uuid) => checkUnlocking(subject, uuid, initramfs, kargs));
}

function checkUnlocking(
  subject: string,
  luksUuid: string,
  initramfs: InitramfsContents,
  kargs: readonly string[],
): Link[] {
  const maker = GENERATORS.find(({ unlocking }) =>
    initramfs.names.some((name) => unlocking.marker.test(name)),
  );
  const found = maker
    ? maker.unlocking.problem(luksUuid, initramfs, kargs)
    : { reason: "no known generator made it", isCertain: false };
  if (!found) {
    return [];
  }
  const verb = found.isCertain ? "will" : "may";
  return [
    {
      state: found.isCertain ? "broken" : "unknown",
      problem: `${subject} ${verb} not unlock the root's LUKS volume ${luksUuid}: ${found.reason}`,
      hint: "name the volume in the settings of the initramfs generator, or among the kernel's arguments",
    },
  ];
}

/** What the initramfs certainly lacks, as in "lvm, which activates the root". */
function missingForRoot(
  { device, type }: Volume,
  names: readonly string[],
  loadableModules: string,
): string[] {
  const fileNames = new Set(names.map((name) => posix.basename(name)));
  const missing: string[] = [];
  if (
    luksUuidsUnder(device).length > 0 &&
    !fileNames.has("cryptsetup") &&
    !fileNames.has("systemd-cryptsetup")
  ) {
    missing.push("cryptsetup, which unlocks the root");
  }
  if (device.foundation.some(logicalVolumeOf) && !fileNames.has("lvm")) {
    missing.push("lvm, which activates the root");
  }
  if (device.foundation.some(isMdArray) && !fileNames.has("mdadm")) {
    missing.push("mdadm, which assembles the root");
  }

  // A driver that exists as a module is not built into the kernel.
  const isModule = loadableModules.includes(`/${type}/${type}.ko`);
  const hasModule = [...fileNames].some((name) => name.startsWith(`${type}.ko`));
  if (isModule && !hasModule) {
    missing.push(`the module ${type}, which mounts the root`);
  }
  return missing;
}

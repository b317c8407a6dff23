// Reads the versions of GRUB and shim from their own files, which every distribution has alike.

import { ignoring } from "../../../core/errors.ts";
import type { RootFiles } from "../../../system/files/root-files.ts";
import type { LoaderVersions } from "../../updates.ts";
import type { EfiPlatform } from "../efi.ts";

const MODULES_IN_ROOT = "/usr/lib/grub";
const SHIM_IN_ROOT = "/usr/lib/shim";

/** A program's bytes, one to a character, so that its strings can be searched. */
export function readProgram(files: RootFiles, path: string): string | undefined {
  return ignoring(["ENOENT", "ENOTDIR", "EISDIR"], () => files.readExisting(path).toString("latin1"));
}

/** The version of the modules in a folder, which is also that of the core that was made of them. */
export function grubVersionAt(files: RootFiles, folder: string): string | undefined {
  return /^grub_package_version="([\w.+~:-]+)"/m.exec(files.read(`${folder}/modinfo.sh`) ?? "")?.[1];
}

export function grubVersionIn(root: RootFiles, platform: string): string | undefined {
  return grubVersionAt(root, `${MODULES_IN_ROOT}/${platform}`);
}

/** Undefined for a program that is no shim. */
export function shimVersionOf(program: string | undefined): string | undefined {
  return /UEFI SHIM\n\$Version: ([\w.+~:-]+) \$/.exec(program ?? "")?.[1];
}

export function shimVersionIn(root: RootFiles, { suffix }: EfiPlatform): string | undefined {
  return shimVersionOf(readProgram(root, `${SHIM_IN_ROOT}/shim${suffix}.efi.signed`));
}

export function hasSignedGrub(root: RootFiles, { name, suffix }: EfiPlatform): boolean {
  return root.exists(`${MODULES_IN_ROOT}/${name}-signed/grub${suffix}.efi.signed`);
}

export function loaderVersions(grub: string | undefined, shim?: string): LoaderVersions {
  return { ...(grub && { GRUB: grub }), ...(shim && { shim }) };
}

export function versionsIn(root: RootFiles): LoaderVersions {
  const grubs = root.list(MODULES_IN_ROOT).flatMap((platform) => grubVersionIn(root, platform) ?? []);
  const shims = root
    .list(SHIM_IN_ROOT)
    .filter((name) => /^shim\w+\.efi\.signed$/.test(name))
    .flatMap((name) => shimVersionOf(readProgram(root, `${SHIM_IN_ROOT}/${name}`)) ?? []);
  // Ubuntu has one version of GRUB for BIOS, and another for UEFI.
  const joined = (versions: string[]): string => [...new Set(versions)].sort().join("/");
  return loaderVersions(joined(grubs), joined(shims));
}

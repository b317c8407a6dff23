// The loader's own program: where an image has it, its version, and what an image needs besides.

import { InstallerError, ignoring } from "../../core/errors.ts";
import { type Need, program } from "../../distro/needs.ts";
import type { EntryView } from "../../sources/index/system-files.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import type { LoaderVersions } from "../updates.ts";
import type { LoaderSettings } from "./settings.ts";

export const NAME = "systemd-boot";
const FOLDER_IN_ROOT = "/usr/lib/systemd/boot/efi";
/** Ends the names of EFI programs. */
const SUFFIX = process.arch === "arm64" ? "aa64" : "x64";

export const FILE_NAME = `systemd-boot${SUFFIX}.efi`;
/** On the ESP: where bootctl puts the loader, and where firmware looks when it has no entry. */
export const INSTALLED_PATH = `/EFI/systemd/${FILE_NAME}`;
export const FALLBACK_PATH = `/EFI/BOOT/BOOT${SUFFIX.toUpperCase()}.EFI`;

/** Debian 13 may have only the one that Debian signed. */
export function programIn(image: Pick<EntryView, "has">): string | undefined {
  return [FILE_NAME, `${FILE_NAME}.signed`]
    .map((name) => `${FOLDER_IN_ROOT}/${name}`)
    .find((path) => image.has(path));
}

export function programInRoot(root: RootFiles): string {
  const path = programIn({ has: (candidate) => root.exists(candidate) });
  if (!path) {
    throw new InstallerError("content", `the image has no ${FOLDER_IN_ROOT}/${FILE_NAME}`, {
      hint: "add the package systemd-boot-efi to it",
    });
  }
  return path;
}

/** Empty for a file that is missing, or is another loader. */
export function versionsAt(files: RootFiles, path: string): LoaderVersions {
  const bytes = ignoring(["ENOENT", "ENOTDIR", "EISDIR"], () => files.readExisting(path).toString("latin1"));
  const version = /#### LoaderInfo: systemd-boot ([\w.+~:^-]+) ####/.exec(bytes ?? "")?.[1];
  return version ? { [NAME]: version } : {};
}

export function versionsIn(root: RootFiles): LoaderVersions {
  const path = programIn({ has: (candidate) => root.exists(candidate) });
  return path ? versionsAt(root, path) : {};
}

export const loaderNeed: Need = {
  what: FILE_NAME,
  packageName: "systemd-boot-efi",
  isIn: (image) => programIn(image) !== undefined,
};

/** What it takes to prepare a kernel in the image. */
export function kernelNeeds({ uki, signed }: LoaderSettings): Need[] {
  const stub = `linux${SUFFIX}.efi.stub`;
  const stubNeed: Need = {
    what: stub,
    packageName: "systemd-boot-efi",
    isIn: (image) => image.has(`${FOLDER_IN_ROOT}/${stub}`),
  };
  return [
    ...(uki ? [program("ukify", "systemd-ukify"), stubNeed] : []),
    ...(signed ? [program("sbsign", "sbsigntool")] : []),
  ];
}

// The kernels in a /boot folder, recognised by their file names.

import { InstallerError } from "../core/errors.ts";

const KERNEL = /^vmlinu[xz]-(.+)/;

export function kernelVersions(bootFiles: readonly string[]): string[] {
  return bootFiles.flatMap((name) => KERNEL.exec(name)?.[1] ?? []);
}

export function hasKernel(system: { list(directory: string): string[] }): boolean {
  return kernelVersions(system.list("/boot")).length > 0;
}

export interface Kernel {
  readonly version: string;
  readonly image: string;
  readonly initramfs?: string;
  /** The image, the initramfs, and the kernel's config and symbol map. */
  readonly files: readonly string[];
}

/** The kernel with the highest version. Throws if there is none. */
export function newestKernel(bootFiles: readonly string[]): Kernel {
  const version = kernelVersions(bootFiles)
    .sort((a, b) => a.localeCompare(b, "en", { numeric: true }))
    .at(-1);
  if (!version) {
    throw new InstallerError("content", "the image has no kernel in /boot");
  }
  const initramfs = [`initrd.img-${version}`, `initramfs-${version}.img`].find((name) =>
    bootFiles.includes(name),
  );
  const files = bootFiles.filter((name) => name.endsWith(`-${version}`) || name === initramfs);
  return { version, image: files.find((name) => KERNEL.test(name)) ?? "", initramfs, files };
}

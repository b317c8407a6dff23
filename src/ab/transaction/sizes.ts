// Measures, by an image's index, the parts of it that go to other volumes than the root.

import { lstatSync } from "node:fs";
import { ignoring } from "../../core/errors.ts";
import { kernelsBesideModules, kernelVersions, newestKernel } from "../../distro/kernels.ts";
import { DATABASE_FOLDERS } from "../../distro/packages/registry.ts";
import type { EntryView } from "../../sources/index/system-files.ts";
import { footprint } from "../../sources/space.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { entryExists } from "../../system/files/trees.ts";
import { MOVED_TO_VAR, NOT_SHARED } from "../root/layout.ts";

export interface Size {
  readonly bytes: number;
  readonly inodes: number;
}

const NOTHING: Size = { bytes: 0, inodes: 0 };

function sum(sizes: readonly Size[]): Size {
  return sizes.reduce((a, b) => ({ bytes: a.bytes + b.bytes, inodes: a.inodes + b.inodes }), NOTHING);
}

export function sizeOfTree(image: EntryView, path: string): Size {
  const info = image.info(path);
  const names = info?.type === "directory" ? image.list(path) : [];
  const own = info ? { bytes: footprint(info.size), inodes: 1 } : NOTHING;
  return sum([own, ...names.map((name) => sizeOfTree(image, `${path}/${name}`))]);
}

/** The newest kernel in `folder`, or else the largest that lies beside its modules. */
export function kernelSizeIn(
  image: EntryView,
  folder: string,
): { initramfsBytes: number; otherBytes: number } {
  const bytesOf = (path: string): number => sizeOfTree(image, image.realPath(path) ?? path).bytes;
  const names = image.list(folder);
  if (kernelVersions(names).length === 0) {
    const besideModules = kernelsBesideModules(image).map((kernel) => bytesOf(`${kernel.folder}/vmlinuz`));
    return { initramfsBytes: 0, otherBytes: Math.max(0, ...besideModules) };
  }
  const { files, initramfs } = newestKernel(names);
  const total = (chosen: readonly string[]): number =>
    chosen.reduce((bytes, name) => bytes + bytesOf(`${folder}/${name}`), 0);
  return {
    initramfsBytes: total(initramfs ? [initramfs] : []),
    otherBytes: total(files.filter((name) => name !== initramfs)),
  };
}

/** What `seedVar` will copy from the image to the shared /var. `previous` is the present root. */
export function sizeOfSeed(image: EntryView, sharedVar: string, previous: RootFiles): Size {
  const visit = (source: string, inVar: string): Size => {
    if ([...NOT_SHARED, ...DATABASE_FOLDERS].includes(`/var${inVar}`)) {
      return NOTHING;
    }
    const shared = ignoring(["ENOENT", "ENOTDIR"], () => lstatSync(sharedVar + inVar));
    if (!shared) {
      return entryExists(previous.locateEntry(`/var${inVar}`)) ? NOTHING : sizeOfTree(image, source);
    }
    const names = shared.isDirectory() && image.info(source)?.type === "directory" ? image.list(source) : [];
    return sum(names.map((name) => visit(`${source}/${name}`, `${inVar}/${name}`)));
  };
  return sum([visit("/var", ""), ...MOVED_TO_VAR.map((name) => visit(`/${name}`, `/${name}`))]);
}

// Reads an image once, and says what it is and whether it can boot.

import { BOOTLOADERS } from "../bootloaders/registry.ts";
import { examineImage } from "../distro/adaptations/examine.ts";
import { isReadByAdaptations } from "../distro/adaptations/registry.ts";
import { initOf } from "../distro/init.ts";
import { GENERATORS } from "../distro/initramfs/registry.ts";
import { kernelVersions } from "../distro/kernels.ts";
import { distributionOf } from "../distro/os-release.ts";
import { installedPackages, mayBePackageDatabase } from "../distro/packages/in-image.ts";
import type { ImageIndex } from "../sources/index/image-index.ts";
import { readFromIndex } from "../sources/index/reader.ts";
import type { FileQuery, ImageReader } from "../sources/reader.ts";
import { findingsOf } from "./findings.ts";
import type { ImageFacts, ImageReport } from "./report.ts";

export async function inspectImage(reader: ImageReader): Promise<ImageReport> {
  const index = await reader.index(
    (path, size) => mayBePackageDatabase(path, size) || isReadByAdaptations(path),
  );
  const examination = await examineImage(index);
  const distribution = (await distributionOf(index)) ?? null;
  const architecture = (await index.architecture()) ?? null;
  // Last of all that reads files, since it may make the index forget their content.
  const installed = await installedPackages({ read: (query) => readIndexFirst(index, reader, query) });
  const facts: ImageFacts = {
    distribution,
    architecture,
    kernels: kernelVersions(examination.adapted.list("/boot")),
    init: initOf(index) ?? null,
    initramfsGenerator: GENERATORS.find(({ command }) => index.hasCommand(command))?.command ?? null,
    loaders: BOOTLOADERS.filter((loader) => loader.isInImage(index)).map(({ name }) => name),
    packageDatabase: installed?.database.name ?? null,
    packages: installed?.packages ?? [],
    size: index.storedBytes(),
  };
  const findings = findingsOf(examination, facts);
  return { bootable: findings.every(({ severity }) => severity !== "error"), findings, ...facts };
}

/** The image is read again only for a file that the index did not keep, as when a link leads to it. */
async function readIndexFirst(
  index: ImageIndex,
  reader: ImageReader,
  query: FileQuery,
): Promise<(Buffer | undefined)[]> {
  const contents = await readFromIndex(index, query);
  const paths = query.paths((folder) => index.list(folder));
  if (paths.every((path, at) => contents[at] || !index.has(path))) {
    return contents;
  }
  contents.length = 0;
  index.forgetContent();
  return reader.read(query);
}

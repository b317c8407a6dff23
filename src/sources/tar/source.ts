// A source that is a root filesystem in one tar archive.

import { resolve } from "node:path";
import type { TarEntry } from "../../archive/tar/entry.ts";
import { showName, toByteString } from "../../archive/tar/entry.ts";
import { InstallerError } from "../../core/errors.ts";
import type { Host } from "../../system/exec/host.ts";
import { checkArchitecture, elfArchitecture } from "../../system/host/architecture.ts";
import { fileDigest } from "../file-digest.ts";
import type { ImageReader } from "../reader.ts";
import type { ImageSource, Measurement, SystemFiles } from "../source.ts";
import { footprint, mountpointOf, noSpaceNeeded, pathsDownTo } from "../source.ts";
import { ImageContents } from "../tree/contents.ts";
import type { Scan } from "../tree/query.ts";
import { readByScanning } from "../tree/query.ts";
import { Roots } from "../tree/roots.ts";
import { TreeWriter } from "../tree/tree-writer.ts";
import { decompressorOf, withTar } from "./stream.ts";

/** The files that planning reads. */
const READ_BY_PLAN = /^\/etc\/(passwd|group)$|\/i18n\/SUPPORTED$|\/bin\/(sh|dash|bash|busybox)$/;

/** A root has at least one of these. */
const ROOT_FOLDERS = ["etc", "usr", "bin", "var"];

interface TarIndex {
  readonly contents: ImageContents;
  /** The data of each entry in bytes, by its path. */
  readonly sizes: ReadonlyMap<string, number>;
  readonly tarBytes: number;
}

/** The archive is read to its end now, so a damaged one is found before the first write. */
export async function openTarball(host: Host, source: string): Promise<ImageSource> {
  const file = resolve(source);
  const tool = decompressorOf(file);
  const index = await readIndex(host, file, (path) => READ_BY_PLAN.test(path));
  const architecture = elfArchitecture(index.contents.read("/bin/sh"));
  if (architecture) {
    checkArchitecture(architecture);
  }
  return {
    tools: ["tar"],
    paths: [file],
    files: filesOf(index),
    digest: () => fileDigest(file, host.signal),
    unpackedBytes: index.tarBytes,
    measure: async (mountpoints) => measure(index, mountpoints),
    async unpack(destination) {
      const writer = new TreeWriter(host, new Roots(destination, async () => {}), "no whiteouts");
      const onBytes = (done: number): void => destination.onProgress(done, index.tarBytes);
      await withTar(host, file, tool, onBytes, (tar) => writer.applyLayer(tar));
      await writer.finish();
    },
  };
}

export function openTarReader(host: Host, source: string): ImageReader {
  const file = resolve(source);
  const scan: Scan = async (keeps) => (await readIndex(host, file, keeps)).contents;
  return { digest: () => fileDigest(file, host.signal), read: (query) => readByScanning(scan, query) };
}

async function readIndex(host: Host, file: string, keeps: (path: string) => boolean): Promise<TarIndex> {
  const contents = new ImageContents(keeps, "no whiteouts");
  const sizes = new Map<string, number>();
  const noteSize = (path: string, { segments }: TarEntry): void => {
    sizes.set(
      path,
      segments.reduce((sum, { length }) => sum + length, 0),
    );
  };
  const tarBytes = await withTar(
    host,
    file,
    decompressorOf(file),
    () => {},
    (tar) => contents.apply(tar, noteSize),
  );
  checkHoldsRoot(contents, file);
  return { contents, sizes, tarBytes };
}

/** Refuses two kinds of tar file that are easily mistaken for a root: one inside a top folder, and a saved image. */
function checkHoldsRoot(contents: ImageContents, file: string): void {
  const topEntries = contents.list("/");
  if (topEntries.length <= 1) {
    throw new InstallerError(
      "content",
      `it holds no root: its top has ${topEntries[0] ? "only one entry" : "nothing"}`,
      { hint: "make it with tar -C ROOT ." },
    );
  }
  const looksLikeRoot = (folder: string): boolean =>
    ROOT_FOLDERS.some((name) => contents.list(folder).includes(name));
  if (looksLikeRoot("/")) {
    return;
  }
  const inner = topEntries.find((name) => looksLikeRoot(`/${name}`));
  if (inner) {
    throw new InstallerError("content", `it holds no root at its top, but one in ${showName(inner)}`, {
      hint: "make it with tar -C ROOT .",
    });
  }
  if (topEntries.includes("oci-layout") || topEntries.includes("manifest.json")) {
    const transport = topEntries.includes("oci-layout") ? "oci-archive" : "docker-archive";
    throw new InstallerError("content", "it holds a saved container image, not a root", {
      hint: `name it as ${transport}:${file}, which in a recipe takes the method "oci"`,
    });
  }
}

function filesOf({ contents, sizes }: TarIndex): SystemFiles {
  const programs = new Set([...sizes.keys()].flatMap((path) => /bin\/([^/]+)$/.exec(path)?.[1] ?? []));
  return {
    has: (path) => contents.has(toByteString(path)),
    hasCommand: (name) => programs.has(name),
    nonFolderOn: (path) => pathsDownTo(path).find((prefix) => contents.isNonFolder(toByteString(prefix))),
    list: (directory) => contents.list(directory),
    read: (path) => contents.read(path)?.toString(),
  };
}

function measure({ sizes }: TarIndex, mountpoints: readonly string[]): Measurement {
  const byMountpoint = noSpaceNeeded(mountpoints);
  for (const [path, bytes] of sizes) {
    const needed = byMountpoint.get(mountpointOf(path, mountpoints));
    if (needed) {
      needed.least += bytes;
      needed.likely += footprint(bytes);
    }
  }
  return { byMountpoint, least: 0 };
}

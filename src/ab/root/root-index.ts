// Each root keeps an index of itself as it was built, and of its kernel. docs/ab-layout.md describes the format.

import { createHash } from "node:crypto";
import { readFileSync, renameSync, statSync } from "node:fs";
import { bootloaderOf } from "../../bootloaders/registry.ts";
import { BufferedFile } from "../../core/buffered-file.ts";
import { ignoring } from "../../core/errors.ts";
import { parseJsonObject } from "../../core/json.ts";
import { isWithin } from "../../core/paths.ts";
import { KiB } from "../../core/sizes.ts";
import { allSettledOrThrow } from "../../core/wait.ts";
import { kernelVersions, newestKernel } from "../../distro/kernels.ts";
import { hashOf } from "../../sources/difference/file-part.ts";
import { Stamps } from "../../sources/index/stamps.ts";
import { describeTree, type OnEntry } from "../../sources/index/tree-description.ts";
import type { Host } from "../../system/exec/host.ts";
import type { RootFiles } from "../../system/files/root-files.ts";

const INDEX = "/usr/lib/abroot/index";
const VERSION = 1;
const KERNEL = "kernel ";
const HASH_CHARACTERS = 44;
const BATCH_CHARACTERS = 64 * KiB;

export interface IndexedRoot {
  /** The root, with nothing mounted in it. */
  readonly files: RootFiles;
  readonly label: string;
  /** The volume that holds the kernels. */
  readonly kernels: RootFiles;
  readonly boot: RootFiles;
  /** The files that these vouch for are not read. */
  readonly stamps: Stamps;
}

/** Paths, sorted. Those of the kernel are given as a booted system has them, in /boot. */
export interface Differences {
  readonly changed: readonly string[];
  readonly missing: readonly string[];
  readonly added: readonly string[];
}

function describeFiles(host: Host, files: RootFiles, stamps: Stamps, onEntry: OnEntry): Promise<void> {
  return describeTree(host, files.root, stamps, (path, description) => {
    // fsck makes lost+found, and puts in it what it has taken from elsewhere.
    if (path !== INDEX && path !== `${INDEX}.new` && !isWithin(path, "/lost+found")) {
      onEntry(path, description);
    }
  });
}

async function describeKernel({ label, kernels, boot }: IndexedRoot, onEntry: OnEntry): Promise<void> {
  const copies = bootloaderOf(boot).folderOnBoot?.(label);
  const [volume, folder] = copies ? [boot, copies] : [kernels, `/${label}`];
  const names = volume.list(folder);
  const { image, initramfs } = kernelVersions(names).length > 0 ? newestKernel(names) : {};
  for (const path of (copies ? names : [image, initramfs]).flatMap((name) =>
    name ? `${folder}/${name}` : [],
  )) {
    const location = volume.locate(path);
    onEntry(`/boot${path}`, `${KERNEL}${hashOf({ location, offset: 0, size: statSync(location).size })}`);
  }
}

function describeRoot(host: Host, root: IndexedRoot, onEntry: OnEntry): Promise<void> {
  return allSettledOrThrow([
    describeFiles(host, root.files, root.stamps, onEntry),
    describeKernel(root, onEntry),
  ]);
}

/** Call once nothing more is written to the root. */
export function writeRootIndex(host: Host, root: IndexedRoot): Promise<void> {
  return writeIndex(root.files, (onEntry) => describeRoot(host, root, onEntry));
}

async function writeIndex(files: RootFiles, describe: (onEntry: OnEntry) => Promise<void>): Promise<void> {
  const path = files.locateEntry(INDEX);
  const file = new BufferedFile(`${path}.new`);
  const checksum = createHash("sha256");
  let batch = `${JSON.stringify({ version: VERSION })}\n`;
  const writeBatch = (): void => {
    const bytes = Buffer.from(batch, "latin1");
    checksum.update(bytes);
    file.write(bytes);
    batch = "";
  };
  try {
    await describe((entryPath, description) => {
      batch += `${JSON.stringify([entryPath, description])}\n`;
      if (batch.length > BATCH_CHARACTERS) {
        writeBatch();
      }
    });
    writeBatch();
    file.write(Buffer.from(checksum.digest("base64")));
    file.flush();
  } finally {
    file.close();
  }
  renameSync(`${path}.new`, path);
}

/** For a root that this program has changed. Its kernel, which may be out of reach, keeps its lines. */
export async function renewRootIndex(host: Host, files: RootFiles): Promise<void> {
  const old = readIndex(files);
  if (old instanceof Map) {
    await writeIndex(files, (onEntry) => {
      for (const [path, description] of old) {
        if (description.startsWith(KERNEL)) {
          onEntry(path, description);
        }
      }
      return describeFiles(host, files, new Stamps(), onEntry);
    });
  }
}

/** Undefined if there is none that this release can read, as in the roots of ABRoot and of the first release. */
function readIndex(files: RootFiles): Map<string, string> | "damaged" | undefined {
  const bytes = ignoring(["ENOENT", "ENOTDIR"], () => readFileSync(files.locate(INDEX)));
  if (!bytes) {
    return undefined;
  }
  const body = bytes.subarray(0, -HASH_CHARACTERS);
  const [header = "", ...rows] = body.toString("latin1").trimEnd().split("\n");
  if (Number(parseJsonObject(header).version) > VERSION) {
    return undefined;
  }
  const isIntact =
    createHash("sha256").update(body).digest("base64") === bytes.toString("latin1", body.length);
  return isIntact ? new Map(rows.map((row): [string, string] => JSON.parse(row))) : "damaged";
}

/** Undefined for a root without an index. */
export async function compareWithIndex(host: Host, root: IndexedRoot): Promise<Differences | undefined> {
  const expected = readIndex(root.files);
  if (!(expected instanceof Map)) {
    return expected && { changed: [INDEX], missing: [], added: [] };
  }
  const changed: string[] = [];
  const added: string[] = [];
  await describeRoot(host, root, (path, description) => {
    if (expected.get(path) !== description) {
      (expected.has(path) ? changed : added).push(path);
    }
    expected.delete(path);
  });
  const asText = (paths: Iterable<string>): string[] =>
    [...paths].map((path) => Buffer.from(path, "latin1").toString()).sort();
  return { changed: asText(changed), missing: asText(expected.keys()), added: asText(added) };
}

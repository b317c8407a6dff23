// Writes an image to a registry, or to any of the local forms: oci:, oci-archive:, dir: and docker-archive:.

import {
  existsSync,
  linkSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { dirname, join, resolve } from "node:path";
import { Decompressor } from "../archive/decompressor.ts";
import { paddingAfter } from "../archive/tar/entry.ts";
import { END_OF_ARCHIVE, fileHeader } from "../archive/tar/writer.ts";
import { writeAtomically } from "../core/atomic-write.ts";
import { InstallerError, ignoring } from "../core/errors.ts";
import { isObject, memberAt, parseJsonObject } from "../core/json.ts";
import type { SourceOptions } from "../net/options.ts";
import type { Host } from "../system/exec/host.ts";
import type { Scratch } from "../system/files/scratch.ts";
import { type Blob, blobOfBytes, checkedChunks, jsonBlob, writeChunks } from "./blobs.ts";
import { blobPath, digestHex, digestOf } from "./digest.ts";
import { type Layer, readLayerTar } from "./layers.ts";
import { MEDIA_TYPES, mediaTypeOf, REF_NAME, type TaggedManifest } from "./manifest.ts";
import type { LocalReference, RegistryReference, WritableReference } from "./reference.ts";

export interface ImageToWrite {
  readonly manifest: Buffer;
  readonly config: Buffer;
  readonly layers: readonly (Blob & Layer)[];
  /** The image's signatures, and the indexes above its manifest. Only a registry or a layout can hold them. */
  readonly extras: { readonly manifests: readonly TaggedManifest[]; readonly blobs: readonly Blob[] };
}

/** The file that marks a folder as an image. The other local forms are single files. */
const MARKER_FILES: Partial<Record<LocalReference["kind"], string>> = {
  oci: "oci-layout",
  dir: "manifest.json",
};
/** The names that an image of the form dir: consists of. */
const DIR_FORM_FILE = /^(version|manifest\.json|signature-\d+|[0-9a-f]{64,}(\.manifest\.json)?)$/;

/** Returns where to make the scratch folder, so that the result can be renamed from there into place. */
export function scratchParentFor(reference: WritableReference): string | undefined {
  if (reference.kind === "registry") {
    return undefined;
  }
  return reference.kind === "oci" && existsSync(reference.path)
    ? reference.path
    : dirname(resolve(reference.path));
}

/** The entries of a layout's index.json. They are not parsed, so that they can be written back unchanged. */
function layoutEntries(folder: string): unknown[] {
  const index = ignoring(["ENOENT"], () => readFileSync(join(folder, "index.json"), "utf8"));
  const { manifests } = parseJsonObject(index ?? "");
  return Array.isArray(manifests) ? manifests : [];
}

function tagOf(entry: unknown): unknown {
  const annotations = memberAt(entry, "annotations");
  return isObject(annotations) ? annotations[REF_NAME] : undefined;
}

/**
 * Throws if an image may not be written to `reference`; call it before any long work. `force` allows replacing
 * an image, but never a folder that holds anything else.
 */
export function checkDestination(reference: WritableReference, force: boolean): void {
  if (reference.kind === "registry") {
    if (reference.digest) {
      throw new InstallerError("usage", "an image is written to a tag, not to a digest", {
        hint: `end the name with :TAG in place of @${reference.digest}`,
      });
    }
    return;
  }

  const { kind, path, tag } = reference;
  const found = inspectDestination(reference);
  if (found === "other") {
    throw new InstallerError("usage", `${path} holds something else than an image of the form ${kind}:`);
  }
  if (found === "nothing" || force) {
    return;
  }

  const hint = "--force replaces it";
  if (kind !== "oci") {
    throw new InstallerError("usage", `${path} exists`, { hint });
  }
  // A layout holds several images, so only one with the same tag is in the way.
  if (layoutEntries(path).some((entry) => tagOf(entry) === tag)) {
    const which = tag ? `tagged ${tag}` : "without a tag";
    throw new InstallerError("usage", `${path} has an image ${which} already`, { hint });
  }
}

/** Any regular file counts as an archive, and an empty folder as nothing. */
function inspectDestination({ kind, path }: LocalReference): "nothing" | "image" | "other" {
  const stats = statSync(path, { throwIfNoEntry: false });
  if (!stats) {
    return "nothing";
  }
  const marker = MARKER_FILES[kind];
  if (!marker) {
    return stats.isFile() ? "image" : "other";
  }
  if (!stats.isDirectory()) {
    return "other";
  }

  const names = readdirSync(path);
  if (names.length === 0) {
    return "nothing";
  }
  // A dir: folder is replaced whole, so any other file in it would be lost.
  const wouldLoseFiles = kind === "dir" && !names.every((name) => DIR_FORM_FILE.test(name));
  return existsSync(join(path, marker)) && !wouldLoseFiles ? "image" : "other";
}

/** Writes an image so that it appears whole or not at all. `scratch` must be on the destination's filesystem. */
export async function writeImage(
  host: Host,
  reference: WritableReference,
  image: ImageToWrite,
  scratch: Scratch,
  options: SourceOptions,
): Promise<void> {
  if (reference.kind === "registry") {
    return pushImage(host, reference, image, options);
  }

  const staged = scratch.newPath();
  switch (reference.kind) {
    case "oci":
      return addToLayout(host, reference, image, staged);
    case "dir":
      await writeFolder(host, staged, dirFormFiles(image));
      // A rename cannot replace a folder that has files, so the old one moves out of the way first.
      if (lstatSync(reference.path, { throwIfNoEntry: false })) {
        renameSync(reference.path, scratch.newPath());
      }
      break;
    case "oci-archive": {
      const files = layoutFiles(image);
      files.set("index.json", jsonBlob(layoutIndex(indexedManifests(image, reference.tag), [])));
      await writeChunks(staged, archiveOf(files, host.signal));
      break;
    }
    case "docker-archive": {
      const files = await dockerArchiveFiles(host, reference, image, scratch);
      await writeChunks(staged, archiveOf(files, host.signal));
      break;
    }
  }
  await host.run(["sync", "--file-system", staged]);
  renameSync(staged, reference.path);
}

async function pushImage(
  host: Host,
  reference: RegistryReference,
  image: ImageToWrite,
  options: SourceOptions,
): Promise<void> {
  const { openForPushing } = await import("./registry/locate.ts");
  const registry = await openForPushing(host, reference, options);
  // The manifest goes first by digest, for the extras to refer to. Its tag comes last, when all else is there.
  const manifests = [
    { bytes: image.manifest },
    ...image.extras.manifests,
    { bytes: image.manifest, tag: reference.tag ?? "latest" },
  ];
  await registry.push([...configAndLayers(image), ...image.extras.blobs], manifests);
}

/** Each blob is listed once, though an image may use it for several layers. */
function configAndLayers({ config, layers }: ImageToWrite): Blob[] {
  const blobs = [blobOfBytes(config), ...layers];
  return [...new Map(blobs.map((blob) => [blob.digest, blob])).values()];
}

function dirFormFiles(image: ImageToWrite): Map<string, Blob> {
  const files = new Map(configAndLayers(image).map((blob) => [digestHex(blob.digest), blob]));
  files.set("manifest.json", blobOfBytes(image.manifest));
  files.set("version", blobOfBytes(Buffer.from("Directory Transport Version: 1.1\n")));
  return files;
}

/** The files of an OCI layout, all but index.json. */
function layoutFiles(image: ImageToWrite): Map<string, Blob> {
  const manifests = [image.manifest, ...image.extras.manifests.map(({ bytes }) => bytes)];
  const blobs = [...configAndLayers(image), ...image.extras.blobs, ...manifests.map(blobOfBytes)];
  const files = new Map(blobs.map((blob) => [blobPath(blob.digest), blob]));
  files.set("oci-layout", jsonBlob({ imageLayoutVersion: "1.0.0" }));
  return files;
}

/** The manifests that index.json lists: the image's own, with or without a tag, and the extras that have one. */
function indexedManifests(image: ImageToWrite, tag: string | undefined): TaggedManifest[] {
  return [{ bytes: image.manifest, tag }, ...image.extras.manifests.filter((extra) => extra.tag)];
}

function layoutIndex(added: readonly TaggedManifest[], keptEntries: readonly unknown[]): object {
  const addedEntries = added.map(({ bytes, tag }) => ({
    mediaType: mediaTypeOf(bytes),
    digest: digestOf(bytes),
    size: bytes.length,
    ...(tag && { annotations: { [REF_NAME]: tag } }),
  }));
  return { schemaVersion: 2, mediaType: MEDIA_TYPES.index, manifests: [...keptEntries, ...addedEntries] };
}

/** Adds an image to a layout, which need not exist yet. Entries with the same tags are replaced. */
async function addToLayout(
  host: Host,
  { path, tag }: LocalReference,
  image: ImageToWrite,
  staged: string,
): Promise<void> {
  const files = layoutFiles(image);
  await writeFolder(host, staged, files);

  const added = indexedManifests(image, tag);
  const keptEntries = layoutEntries(path).filter(
    (entry) => !added.some((manifest) => manifest.tag === tagOf(entry)),
  );
  mergeLayout(staged, path, [...files.keys()], JSON.stringify(layoutIndex(added, keptEntries)));
}

async function writeFolder(host: Host, folder: string, files: ReadonlyMap<string, Blob>): Promise<void> {
  for (const [name, blob] of files) {
    const path = join(folder, name);
    mkdirSync(dirname(path), { recursive: true });
    const isLinked = blob.verifiedPath && tryHardLink(blob.verifiedPath, path);
    if (!isLinked) {
      await writeChunks(path, checkedChunks(blob, host.signal));
    }
  }
}

/** Returns false across filesystems, and on FAT, as on a USB stick for a machine without a network. */
function tryHardLink(original: string, path: string): boolean {
  const linked = ignoring(["EPERM", "EXDEV"], () => {
    linkSync(original, path);
    return true;
  });
  return linked ?? false;
}

/** Moves staged files into a layout. The index comes last, since blobs that it does not name yet do no harm. */
function mergeLayout(staged: string, folder: string, names: readonly string[], index: string): void {
  if (!existsSync(folder)) {
    writeFileSync(join(staged, "index.json"), index);
    renameSync(staged, folder);
    return;
  }
  for (const name of names) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    renameSync(join(staged, name), join(folder, name));
  }
  rmSync(staged, { recursive: true });
  writeAtomically(join(folder, "index.json"), index);
}

/** Yields a tar archive of the files, checking each one's digest. `end` returns the bytes that close it. */
export async function* archiveOf(
  files: Iterable<readonly [string, Blob]>,
  signal: AbortSignal,
  end: () => Buffer = () => END_OF_ARCHIVE,
): AsyncGenerator<Buffer> {
  for (const [name, blob] of files) {
    yield fileHeader(name, blob.size);
    yield* checkedChunks(blob, signal);
    yield Buffer.alloc(paddingAfter(blob.size));
  }
  yield end();
}

/** The files that `docker save` would write: the config, uncompressed layers, and its own manifest.json. */
async function dockerArchiveFiles(
  host: Host,
  { tag }: LocalReference,
  { config, layers }: ImageToWrite,
  scratch: Scratch,
): Promise<Map<string, Blob>> {
  const configName = `${digestHex(digestOf(config))}.json`;
  const layerName = ({ diffId }: Layer): string => `${digestHex(diffId)}.tar`;
  const files = new Map([[configName, blobOfBytes(config)]]);

  const decompressor = new Decompressor(host);
  try {
    for (const layer of layers) {
      if (files.has(layerName(layer))) {
        continue;
      }
      const isCompressed = layer.digest !== layer.diffId;
      const tar = isCompressed
        ? await writeChunks(scratch.newPath(), readLayerTar(host, decompressor, layer))
        : layer;
      files.set(layerName(layer), tar);
    }
  } finally {
    await decompressor.close();
  }

  const entry = {
    Config: configName,
    RepoTags: tag ? [withDefaultTag(tag)] : [],
    Layers: layers.map(layerName),
  };
  files.set("manifest.json", jsonBlob([entry]));
  return files;
}

/** In a Docker archive, the reference's tag is a whole name:tag, whose second part may be left out. */
function withDefaultTag(name: string): string {
  return /:[^/]+$/.test(name) ? name : `${name}:latest`;
}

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
import { isObject, memberAt, objectIn } from "../core/json.ts";
import type { SourceOptions } from "../net/options.ts";
import type { Host } from "../system/exec/host.ts";
import type { Scratch } from "../system/files/scratch.ts";
import { type Blob, blobOfBytes, checkedChunks, writeChunks } from "./blobs.ts";
import { blobPath, digestOf } from "./digest.ts";
import { type Layer, readLayerTar } from "./layers.ts";
import { MEDIA_TYPES, mediaTypeOf, REF_NAME, type TaggedManifest } from "./manifest.ts";
import type { ImageReference, LocalReference } from "./reference.ts";

export interface ImageToWrite {
  readonly manifest: Buffer;
  readonly config: Buffer;
  readonly layers: readonly (Blob & Layer)[];
  /** Indexes above the manifest and its signatures, for the forms that can hold them. */
  readonly extras: { readonly manifests: readonly TaggedManifest[]; readonly blobs: readonly Blob[] };
}

/** The folder in which a scratch folder lets the result appear by a rename. */
export function folderFor(reference: ImageReference): string | undefined {
  if (reference.kind === "registry") {
    return undefined;
  }
  return reference.kind === "oci" && existsSync(reference.path)
    ? reference.path
    : dirname(resolve(reference.path));
}

function layoutEntries(folder: string): unknown[] {
  const { manifests } = objectIn(
    ignoring(["ENOENT"], () => readFileSync(join(folder, "index.json"), "utf8")) ?? "",
  );
  return Array.isArray(manifests) ? manifests : [];
}

const tagOf = (entry: unknown): unknown => {
  const annotations = memberAt(entry, "annotations");
  return isObject(annotations) ? annotations[REF_NAME] : undefined;
};

/** Before long work. Even with `force`, a folder is written to only if it holds an image of that form. */
export function checkDestination(reference: ImageReference, force: boolean): void {
  if (reference.kind === "registry") {
    if (reference.digest) {
      throw new InstallerError("usage", "an image is written to a tag, not to a digest");
    }
    return;
  }
  const { kind, path, tag } = reference;
  const stats = statSync(path, { throwIfNoEntry: false });
  const marker = { oci: "oci-layout", dir: "manifest.json" }[kind as string];
  if (!stats || (marker && stats.isDirectory() && readdirSync(path).length === 0)) {
    return;
  }
  const isOfKind = marker ? stats.isDirectory() && existsSync(join(path, marker)) : stats.isFile();
  const isOnlyImage =
    kind !== "dir" ||
    !isOfKind ||
    readdirSync(path).every((name) =>
      /^(version|manifest\.json|signature-\d+|[0-9a-f]{64,}(\.manifest\.json)?)$/.test(name),
    );
  if (!isOfKind || !isOnlyImage) {
    throw new InstallerError("usage", `${path} holds something else than an image of the form ${kind}:`);
  }
  if (force || (kind === "oci" && !layoutEntries(path).some((entry) => tagOf(entry) === tag))) {
    return;
  }
  throw new InstallerError(
    "usage",
    `${path} ${kind === "oci" ? `has an image ${tag ? `tagged ${tag}` : "without a tag"} already` : "exists"}`,
    { hint: "--force replaces it" },
  );
}

/** The image appears whole or not at all. `scratch` is in the `folderFor` the reference. */
export async function writeImage(
  host: Host,
  reference: ImageReference,
  image: ImageToWrite,
  scratch: Scratch,
  options: SourceOptions,
): Promise<void> {
  const blobs = [
    ...new Map([blobOfBytes(image.config), ...image.layers].map((blob) => [blob.digest, blob])).values(),
  ];
  const manifests = [{ bytes: image.manifest, tag: reference.tag }, ...image.extras.manifests];
  if (reference.kind === "registry") {
    const { RegistryStore } = await import("./registry/store.ts");
    const registry = new RegistryStore(host, reference, options);
    return registry.push(
      [...blobs, ...image.extras.blobs],
      [
        { bytes: image.manifest },
        ...image.extras.manifests,
        { bytes: image.manifest, tag: reference.tag ?? "latest" },
      ],
    );
  }
  const listed = manifests
    .filter(({ tag }, index) => index === 0 || tag)
    .map(({ bytes, tag }) => ({
      mediaType: mediaTypeOf(bytes),
      digest: digestOf(bytes),
      size: bytes.length,
      ...(tag && { annotations: { [REF_NAME]: tag } }),
    }));
  const inLayout = new Map(
    [...blobs, ...image.extras.blobs, ...manifests.map(({ bytes }) => blobOfBytes(bytes))].map((blob) => [
      blobPath(blob.digest),
      blob,
    ]),
  );
  inLayout.set("oci-layout", jsonBlob({ imageLayoutVersion: "1.0.0" }));
  const indexWith = (others: unknown[]): object => ({
    schemaVersion: 2,
    mediaType: MEDIA_TYPES.index,
    manifests: [...others, ...listed],
  });
  const staged = scratch.newPath();
  if (reference.kind === "oci") {
    await writeFolder(host, staged, inLayout);
    const others = layoutEntries(reference.path).filter(
      (entry) => !manifests.some(({ tag }, index) => (index === 0 || tag) && tag === tagOf(entry)),
    );
    return mergeLayout(staged, reference.path, [...inLayout.keys()], JSON.stringify(indexWith(others)));
  }
  if (reference.kind === "dir") {
    const files = new Map(blobs.map((blob) => [blob.digest.replace(/.*:/, ""), blob]));
    files
      .set("manifest.json", blobOfBytes(image.manifest))
      .set("version", blobOfBytes(Buffer.from("Directory Transport Version: 1.1\n")));
    await writeFolder(host, staged, files);
    if (lstatSync(reference.path, { throwIfNoEntry: false })) {
      renameSync(reference.path, scratch.newPath());
    }
  } else {
    const files =
      reference.kind === "oci-archive"
        ? inLayout.set("index.json", jsonBlob(indexWith([])))
        : await savedFiles(host, reference, image, scratch);
    await writeChunks(staged, archiveOf(files, host.signal));
  }
  await host.run(["sync", "--file-system", staged]);
  renameSync(staged, reference.path);
}

const jsonBlob = (value: unknown): Blob => blobOfBytes(Buffer.from(JSON.stringify(value)));

async function writeFolder(host: Host, folder: string, files: ReadonlyMap<string, Blob>): Promise<void> {
  for (const [name, blob] of files) {
    const path = join(folder, name);
    const { madeAt } = blob;
    mkdirSync(dirname(path), { recursive: true });
    // FAT, as on a stick for a machine without a network, has no links.
    if (madeAt && ignoring(["EPERM", "EXDEV"], () => linkSync(madeAt, path) ?? true)) {
      continue;
    }
    await writeChunks(path, checkedChunks(blob, host.signal));
  }
}

/** Blobs that no index names yet do no harm, so the index comes last. */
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

/** As `docker save` writes them: without compression, and without the manifest. */
async function savedFiles(
  host: Host,
  { tag }: LocalReference,
  { config, layers }: ImageToWrite,
  scratch: Scratch,
): Promise<Map<string, Blob>> {
  const nameOf = (digest: string, suffix: string): string => `${digest.replace(/.*:/, "")}.${suffix}`;
  const files = new Map([[nameOf(digestOf(config), "json"), blobOfBytes(config)]]);
  const decompressor = new Decompressor(host);
  try {
    for (const layer of layers) {
      const name = nameOf(layer.diffId, "tar");
      if (!files.has(name)) {
        files.set(
          name,
          layer.digest === layer.diffId
            ? layer
            : await writeChunks(scratch.newPath(), readLayerTar(host, decompressor, layer)),
        );
      }
    }
  } finally {
    await decompressor.close();
  }
  const RepoTags = tag ? [/:[^/]+$/.test(tag) ? tag : `${tag}:latest`] : [];
  return files.set(
    "manifest.json",
    jsonBlob([
      {
        Config: nameOf(digestOf(config), "json"),
        RepoTags,
        Layers: layers.map(({ diffId }) => nameOf(diffId, "tar")),
      },
    ]),
  );
}

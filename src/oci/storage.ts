import {
  createReadStream,
  existsSync,
  linkSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
} from "node:fs";
import { dirname, join } from "node:path";
import { writeAtomically } from "../core/atomic-write.ts";
import { asInstallerError, ignoring } from "../core/errors.ts";
import { MiB } from "../core/sizes.ts";
import { allSettledOrThrow } from "../core/wait.ts";
import type { Host } from "../system/exec/host.ts";
import { type Blob, checkedChunks, writeChunks } from "./blobs.ts";
import { blobPath, digestOf } from "./digest.ts";
import { Download } from "./download.ts";
import type { ImageDocuments, OciImage } from "./image.ts";
import { type Layer, readLayers } from "./layers.ts";
import { excerptOf } from "./listing.ts";
import {
  type Descriptor,
  type Manifest,
  MEDIA_TYPES,
  parseConfig,
  parseManifest,
  REF_NAME,
} from "./manifest.ts";
import { DIGEST } from "./reference.ts";

const PROGRESS_INTERVAL_MS = 110;
const PRUNED_FOLDERS = [
  "blobs/sha256",
  "blobs/sha512",
  "layers/sha256",
  "layers/sha512",
  "listings/sha256",
  "listings/sha512",
  "partial",
];

interface FetchOptions {
  /** How many blobs to download at a time. */
  readonly parallel: number;
  readonly signal: AbortSignal;
  onProgress(bytes: number, totalBytes: number): void;
}

/**
 * The OCI layout in which an installed system keeps the images of its roots. It has two additions, both by
 * diff ID: `layers/` has a layer that is stored in another compression than its manifest names, and `listings/` has
 * each layer's listing.
 */
export class ImageStorage {
  readonly folder: string;

  constructor(folder: string) {
    this.folder = folder;
  }

  /** Returns the image with this digest, if its manifest and its config are stored and intact. */
  find(digest: string): ImageDocuments | undefined {
    const manifestBytes = this.#readDocument(digest);
    if (!manifestBytes) {
      return undefined;
    }
    const manifest = parseManifest(manifestBytes) as Manifest;
    const configBytes = this.#readDocument(manifest.config.digest);
    if (!configBytes) {
      return undefined;
    }
    return { digest, manifest, manifestBytes, config: parseConfig(configBytes), configBytes };
  }

  /**
   * Returns each layer of `image`, or undefined for one that is not stored. A blob of one of the `others` serves
   * too, if it has the same diff ID.
   */
  layersOf(image: ImageDocuments, others: readonly ImageDocuments[] = []): (Layer | undefined)[] {
    return image.config.diffIds.map((diffId) => {
      const blobs = [image, ...others].flatMap(({ manifest, config }) =>
        manifest.layers.filter((_, index) => config.diffIds[index] === diffId),
      );
      const candidates = [...blobs.map(({ digest }) => this.#blobPath(digest)), this.layerPath(diffId)];
      const path = candidates.find((candidate) => existsSync(candidate));
      if (path === undefined) {
        return undefined;
      }
      return {
        diffId,
        path,
        size: statSync(path).size,
        read: () => createReadStream(path, { highWaterMark: MiB }),
      };
    });
  }

  /** Reads the layers, and returns the paths of those whose content does not match their diff ID. */
  async findDamagedLayers(host: Host, layers: readonly (Layer | undefined)[]): Promise<string[]> {
    const layersByPath = new Map(layers.map((layer) => [layer?.path, layer]));
    const damaged: string[] = [];
    for (const layer of layersByPath.values()) {
      if (!layer?.path) {
        continue;
      }
      try {
        await readLayers(host, [layer], async () => {});
      } catch (error) {
        if (asInstallerError(error).category !== "content") {
          throw error;
        }
        damaged.push(layer.path);
      }
    }
    return damaged;
  }

  layerPath(diffId: string): string {
    return join(this.folder, "layers", diffId.replace(":", "/"));
  }

  listingPath(diffId: string): string {
    return join(this.folder, "listings", diffId.replace(":", "/"));
  }

  /** Creates and returns the folder for files that are still being written. `keepOnly` keeps only the incoming image's. */
  partialFolder(): string {
    const folder = join(this.folder, "partial");
    mkdirSync(folder, { recursive: true });
    return folder;
  }

  /** Stores a layer of an image: as a blob if the manifest lists its digest, and otherwise under its diff ID. */
  async addLayer({ manifest }: ImageDocuments, layer: Blob & Layer, signal: AbortSignal): Promise<void> {
    const path = manifest.layers.some(({ digest }) => digest === layer.digest)
      ? this.#blobPath(layer.digest)
      : this.layerPath(layer.diffId);
    if (existsSync(path)) {
      return;
    }
    const partial = layer.verifiedPath ?? this.#partialPath(layer.digest);
    if (!layer.verifiedPath) {
      this.partialFolder();
      rmSync(partial, { force: true });
      await writeChunks(partial, checkedChunks(layer, signal));
    }
    moveIntoPlace(partial, path);
  }

  #partialPath(digest: string): string {
    return join(this.folder, "partial", digest.replace(":", "-"));
  }

  /** How much of a blob an interrupted run has fetched. */
  partialBytes(digest: string): number {
    return ignoring(["ENOENT", "EACCES"], () => statSync(this.#partialPath(digest)))?.size ?? 0;
  }

  /** Downloads and verifies blobs, going on where an earlier run stopped. The first failure stops the other downloads. */
  async fetch(
    { store }: OciImage,
    blobs: readonly Descriptor[],
    { parallel, signal, onProgress }: FetchOptions,
  ): Promise<void> {
    this.partialFolder();
    const jobs = blobs.map((blob) => {
      const partial = this.#partialPath(blob.digest);
      return { blob, partial, download: new Download(blob, partial) };
    });
    const sum = (member: "size" | "fetchedBytes"): number =>
      jobs.reduce((total, { download }) => total + download[member], 0);
    const progressTimer = setInterval(
      () => onProgress(sum("fetchedBytes"), sum("size")),
      PROGRESS_INTERVAL_MS,
    );

    // The workers share one iterator, so each job goes to one of them.
    const queue = jobs.values();
    const failed = new AbortController();
    const worker = async (): Promise<void> => {
      for (const { blob, partial, download } of queue) {
        await download.resume(store, AbortSignal.any([signal, failed.signal]));
        await download.verified().catch((error: unknown) => failed.abort(error));
        failed.signal.throwIfAborted();
        moveIntoPlace(partial, this.#blobPath(blob.digest));
      }
    };
    await allSettledOrThrow(Array.from({ length: parallel }, worker)).finally(() =>
      clearInterval(progressTimer),
    );
  }

  /**
   * Stores an image's manifest and config. A layer that is stored only as a blob of one of the `others` is
   * hard-linked under its diff ID, so that it outlives that image.
   */
  add(image: ImageDocuments, others: readonly ImageDocuments[]): void {
    const ownLayers = this.layersOf(image);
    for (const [index, layer] of this.layersOf(image, others).entries()) {
      if (!layer?.path || ownLayers[index]) {
        continue;
      }
      const link = this.layerPath(layer.diffId);
      if (!existsSync(link)) {
        mkdirSync(dirname(link), { recursive: true });
        linkSync(layer.path, link);
      }
    }

    for (const bytes of [image.configBytes, image.manifestBytes]) {
      const path = this.#blobPath(digestOf(bytes));
      mkdirSync(dirname(path), { recursive: true });
      writeAtomically(path, bytes);
    }
  }

  /** Lists `images` in index.json under their names, and removes every file that neither they nor `incoming` need. */
  keepOnly(images: ReadonlyMap<string, ImageDocuments>, incoming?: ImageDocuments): void {
    const kept = incoming ? [...images.values(), incoming] : [...images.values()];
    const begun = incoming?.manifest.layers.map(({ digest }) => this.#partialPath(digest)) ?? [];
    const needed = new Set([...kept.flatMap((image) => this.#filesOf(image)), ...begun]);
    this.#writeIndex(images);

    for (const folder of PRUNED_FOLDERS) {
      const names = ignoring(["ENOENT"], () => readdirSync(join(this.folder, folder))) ?? [];
      for (const name of names) {
        const path = join(this.folder, folder, name);
        if (!needed.has(path)) {
          rmSync(path, { recursive: true });
        }
      }
    }
  }

  #filesOf(image: ImageDocuments): string[] {
    const documents = [image.manifestBytes, image.configBytes].map((bytes) =>
      this.#blobPath(digestOf(bytes)),
    );
    const layers = this.layersOf(image).flatMap((layer) => layer?.path ?? []);
    const listings = image.config.diffIds.map((diffId) => this.listingPath(diffId));
    return [...documents, ...layers, ...listings, ...listings.map(excerptOf)];
  }

  #writeIndex(images: ReadonlyMap<string, ImageDocuments>): void {
    const manifests = [...images].map(([name, { manifest, digest, manifestBytes }]) => ({
      mediaType: manifest.mediaType,
      digest,
      size: manifestBytes.length,
      annotations: { [REF_NAME]: name },
    }));
    mkdirSync(this.folder, { recursive: true });
    writeAtomically(join(this.folder, "oci-layout"), JSON.stringify({ imageLayoutVersion: "1.0.0" }));
    writeAtomically(
      join(this.folder, "index.json"),
      JSON.stringify({ schemaVersion: 2, mediaType: MEDIA_TYPES.index, manifests }),
    );
  }

  #blobPath(digest: string): string {
    return join(this.folder, blobPath(digest));
  }

  /** Returns undefined if the blob is missing, unreadable or damaged. */
  #readDocument(digest: string): Buffer | undefined {
    if (!DIGEST.test(digest)) {
      return undefined;
    }
    const bytes = ignoring(["ENOENT", "EACCES"], () => readFileSync(this.#blobPath(digest)));
    return bytes && digestOf(bytes) === digest ? bytes : undefined;
  }
}

function moveIntoPlace(from: string, to: string): void {
  mkdirSync(dirname(to), { recursive: true });
  renameSync(from, to);
}

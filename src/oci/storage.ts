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
import {
  type Descriptor,
  type Manifest,
  MEDIA_TYPES,
  parseConfig,
  parseManifest,
  REF_NAME,
} from "./manifest.ts";
import { DIGEST } from "./reference.ts";

const METER_MS = 110;

/**
 * The OCI layout in which a system keeps the images of its roots. Beside `blobs`, `layers` holds by
 * diff ID those layers that are here in another compression than their manifest names.
 */
export class ImageStorage {
  readonly folder: string;

  constructor(folder: string) {
    this.folder = folder;
  }

  /** Undefined unless its manifest and config are here and whole. */
  find(digest: string): ImageDocuments | undefined {
    const manifestBytes = this.#document(digest);
    const manifest = manifestBytes && (parseManifest(manifestBytes) as Manifest);
    const configBytes = manifest && this.#document(manifest.config.digest);
    return manifestBytes && manifest && configBytes
      ? { digest, manifest, manifestBytes, config: parseConfig(configBytes), configBytes }
      : undefined;
  }

  /** Each layer of an image, where it is here: as its own blob, or in any form that one of the `others` has. */
  layersOf(image: ImageDocuments, others: readonly ImageDocuments[] = []): (Layer | undefined)[] {
    return image.config.diffIds.map((diffId) => {
      const blobs = [image, ...others].flatMap(({ manifest, config }) =>
        manifest.layers.filter((_, index) => config.diffIds[index] === diffId),
      );
      const path = [...blobs.map(({ digest }) => this.#blob(digest)), this.layerPath(diffId)].find((file) =>
        existsSync(file),
      );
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

  /** The files of those layers that do not have their content. */
  async damagedAmong(host: Host, layers: readonly (Layer | undefined)[]): Promise<string[]> {
    const damaged: string[] = [];
    for (const layer of new Map(layers.map((one) => [one?.path, one])).values()) {
      if (!layer?.path) {
        continue;
      }
      const [outcome] = await Promise.allSettled([readLayers(host, [layer], async () => {})]);
      if (outcome.status === "fulfilled") {
        continue;
      }
      if (asInstallerError(outcome.reason).category !== "content") {
        throw outcome.reason;
      }
      damaged.push(layer.path);
    }
    return damaged;
  }

  layerPath(diffId: string): string {
    return join(this.folder, "layers", diffId.replace(":", "/"));
  }

  /** For files on their way in. Pruning empties it. */
  partialFolder(): string {
    const folder = join(this.folder, "partial");
    mkdirSync(folder, { recursive: true });
    return folder;
  }

  /** Keeps a layer of an image: as a blob if it is the manifest's own, else by its diff ID. */
  async take({ manifest }: ImageDocuments, layer: Blob & Layer, signal: AbortSignal): Promise<void> {
    const path = manifest.layers.some(({ digest }) => digest === layer.digest)
      ? this.#blob(layer.digest)
      : this.layerPath(layer.diffId);
    if (existsSync(path)) {
      return;
    }
    const partial = layer.madeAt ?? this.#partialPath(layer.digest);
    if (!layer.madeAt) {
      await writeChunks(partial, checkedChunks(layer, signal));
    }
    place(partial, path);
  }

  #partialPath(digest: string): string {
    const path = join(this.partialFolder(), digest.replace(":", "-"));
    rmSync(path, { force: true });
    return path;
  }

  async fetch(
    { store }: OciImage,
    blobs: readonly Descriptor[],
    {
      parallel,
      signal,
      onProgress,
    }: { parallel: number; signal: AbortSignal; onProgress(bytes: number, total: number): void },
  ): Promise<void> {
    const jobs = blobs.map((blob) => {
      const partial = this.#partialPath(blob.digest);
      return { blob, partial, download: new Download(blob, partial) };
    });
    const sum = (member: "size" | "fetchedBytes"): number =>
      jobs.reduce((total, { download }) => total + download[member], 0);
    const meter = setInterval(() => onProgress(sum("fetchedBytes"), sum("size")), METER_MS);
    const queue = jobs.values();
    const failed = new AbortController();
    const fetcher = async (): Promise<void> => {
      for (const { blob, partial, download } of queue) {
        await download.run(store, AbortSignal.any([signal, failed.signal]));
        await download.verified().catch((error: unknown) => failed.abort(error));
        failed.signal.throwIfAborted();
        place(partial, this.#blob(blob.digest));
      }
    };
    await allSettledOrThrow(Array.from({ length: parallel }, fetcher)).finally(() => clearInterval(meter));
  }

  /** Makes an image one of those here, with a name of its own for each layer that it shares with `others`. */
  add(image: ImageDocuments, others: readonly ImageDocuments[]): void {
    const own = this.layersOf(image);
    for (const [index, layer] of this.layersOf(image, others).entries()) {
      if (!layer?.path || own[index] || existsSync(this.layerPath(layer.diffId))) {
        continue;
      }
      mkdirSync(dirname(this.layerPath(layer.diffId)), { recursive: true });
      linkSync(layer.path, this.layerPath(layer.diffId));
    }
    for (const bytes of [image.configBytes, image.manifestBytes]) {
      mkdirSync(dirname(this.#blob(digestOf(bytes))), { recursive: true });
      writeAtomically(this.#blob(digestOf(bytes)), bytes);
    }
  }

  /** Removes all that neither these images nor the `coming` one need, and lists the former in the index under their names. */
  keepOnly(images: ReadonlyMap<string, ImageDocuments>, coming?: ImageDocuments): void {
    const needed = new Set(
      [...images.values(), ...(coming ? [coming] : [])].flatMap((image) => [
        ...[image.manifestBytes, image.configBytes].map((bytes) => this.#blob(digestOf(bytes))),
        ...this.layersOf(image).map((layer) => layer?.path),
      ]),
    );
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
    for (const folder of ["blobs/sha256", "blobs/sha512", "layers/sha256", "layers/sha512", "partial"]) {
      for (const name of ignoring(["ENOENT"], () => readdirSync(join(this.folder, folder))) ?? []) {
        const path = join(this.folder, folder, name);
        if (!needed.has(path)) {
          rmSync(path, { recursive: true });
        }
      }
    }
  }

  #blob(digest: string): string {
    return join(this.folder, blobPath(digest));
  }

  #document(digest: string): Buffer | undefined {
    const bytes = DIGEST.test(digest)
      ? ignoring(["ENOENT", "EACCES"], () => readFileSync(this.#blob(digest)))
      : undefined;
    return bytes && digestOf(bytes) === digest ? bytes : undefined;
  }
}

function place(from: string, to: string): void {
  mkdirSync(dirname(to), { recursive: true });
  renameSync(from, to);
}

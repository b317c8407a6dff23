import { rmSync } from "node:fs";
import { locateError } from "../../core/errors.ts";
import { type Blob, checkedChunks, writeChunks } from "../../oci/blobs.ts";
import { blobPath } from "../../oci/digest.ts";
import type { Descriptor } from "../../oci/manifest.ts";
import type { Host } from "../../system/exec/host.ts";
import { Scratch } from "../../system/files/scratch.ts";
import type { Archive } from "../archive.ts";
import {
  type Baseline,
  type DeltaImage,
  missingLayers,
  type OnProgress,
  type ReadableLayer,
  totalSize,
  uniqueBy,
  wrongBaseline,
} from "../model.ts";
import { unzstd } from "../zstd.ts";

/** What the sidecar says about a blob in the archive. */
export interface StoredBlob {
  readonly size: number;
  readonly archiveSize: number;
  /** For a patch, the digest of the baseline's layer that it applies to. */
  readonly patchFrom?: string;
}

/** Rebuilds the layers of one image from a delta in diffah's format. */
export class DiffahRebuilder {
  readonly #host: Host;
  readonly #archive: Archive;
  readonly #blobs: ReadonlyMap<string, StoredBlob>;
  readonly #image: DeltaImage;
  readonly #baseline: Baseline;

  constructor(
    host: Host,
    archive: Archive,
    blobs: ReadonlyMap<string, StoredBlob>,
    image: DeltaImage,
    baseline: Baseline,
  ) {
    this.#host = host;
    this.#archive = archive;
    this.#blobs = blobs;
    this.#image = image;
    this.#baseline = baseline;
  }

  check(onProgress: OnProgress): Promise<void> {
    return this.#host.withCleanupScope(async () => {
      const scratch = new Scratch(this.#host);
      const { layers } = this.#image.manifest;
      this.#checkBaseline(layers);

      const shipped = layers.filter(({ digest }) => this.#blobs.has(digest));
      const withProgress = progressCounter(totalSize(shipped), onProgress);
      for (const layer of shipped) {
        for await (const _ of withProgress(this.#decode(layer, scratch))) {
          // Decoding checks the digest.
        }
      }
    });
  }

  async rebuild(
    indexes: readonly number[],
    scratch: Scratch,
    onProgress: OnProgress,
  ): Promise<ReadableLayer[]> {
    const { manifest, config } = this.#image;
    const descriptorAt = (index: number): Descriptor => manifest.layers[index] as Descriptor;
    const wanted = indexes.map(descriptorAt);
    this.#checkBaseline(wanted);

    const available = new Map<string, Blob>(this.#baseline.layers.map((layer) => [layer.digest, layer]));
    const missing = uniqueBy(wanted, ({ digest }) => digest).filter(({ digest }) => !available.has(digest));
    const withProgress = progressCounter(totalSize(missing), onProgress);
    for (const layer of missing) {
      const blob = await writeChunks(scratch.newPath(), withProgress(this.#decode(layer, scratch)));
      available.set(layer.digest, { ...blob, digest: layer.digest });
    }

    return indexes.map((index) => {
      const { digest, mediaType } = descriptorAt(index);
      return { ...(available.get(digest) as Blob), mediaType, diffId: config.diffIds[index] ?? "" };
    });
  }

  /**
   * The baseline must have every blob that `layers` need. It may be another image than the one that the delta
   * was made against, but only if the new image takes at least one blob from it.
   */
  #checkBaseline(layers: readonly Descriptor[]): void {
    const lacking = this.#baselineBlobsFor(layers).filter((digest) => !this.#isInBaseline(digest));
    if (lacking.length > 0) {
      throw missingLayers(this.#image, this.#baseline, lacking);
    }

    const originalDigest = this.#image.baseline.digest;
    const isOriginal = this.#baseline.digests.includes(originalDigest);
    if (!isOriginal && this.#baselineBlobsFor(this.#image.manifest.layers).length === 0) {
      throw wrongBaseline(
        this.#image,
        this.#baseline,
        `the manifest ${originalDigest}, and shares no layer with the new image`,
      );
    }
  }

  /**
   * Returns the digests of the blobs that `layers` take from the baseline, as they are or as the source of a
   * patch.
   */
  #baselineBlobsFor(layers: readonly Descriptor[]): string[] {
    const digests = new Set<string>();
    for (const { digest } of layers) {
      const stored = this.#blobs.get(digest);
      if (!stored || this.#isInBaseline(digest)) {
        digests.add(digest);
      } else if (stored.patchFrom) {
        digests.add(stored.patchFrom);
      }
    }
    return [...digests];
  }

  #isInBaseline(digest: string): boolean {
    return this.#baseline.layers.some((layer) => layer.digest === digest);
  }

  /** Yields a layer's blob, and throws at the end if its digest is wrong. */
  async *#decode(layer: Descriptor, scratch: Scratch): AsyncGenerator<Buffer> {
    const { signal } = this.#host;
    const patchFrom = this.#blobs.get(layer.digest)?.patchFrom;
    const source = this.#baseline.layers.find(({ digest }) => digest === patchFrom);
    const sourcePath = scratch.newPath();
    const read = (): AsyncIterable<Buffer> => {
      const stored = this.#archive.read(blobPath(layer.digest));
      const patch = { reference: sourcePath, bytes: this.#archive.size(blobPath(layer.digest)) };
      return source ? unzstd(this.#host, stored, layer.size, patch) : stored;
    };

    try {
      if (source) {
        await writeChunks(sourcePath, checkedChunks(source, signal));
      }
      yield* checkedChunks({ ...layer, read }, signal);
    } catch (error) {
      throw locateError(`the layer ${layer.digest}`, error);
    } finally {
      rmSync(sourcePath, { force: true });
    }
  }
}

/** Returns a function that passes chunks through, and reports the running total of all that it has passed. */
function progressCounter(
  totalBytes: number,
  onProgress: OnProgress,
): (chunks: AsyncIterable<Buffer>) => AsyncGenerator<Buffer> {
  let doneBytes = 0;
  return async function* (chunks) {
    for await (const chunk of chunks) {
      doneBytes += chunk.length;
      onProgress(doneBytes, totalBytes);
      yield chunk;
    }
  };
}

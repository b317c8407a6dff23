// An OCI image as a payload. Its layers go into the system's storage first, and the root gets what it lacks of them.

import { rmSync } from "node:fs";
import { TYPICAL_COMPRESSION_RATIO } from "../../archive/compression.ts";
import { asInstallerError } from "../../core/errors.ts";
import { NETWORK_DEFAULTS } from "../../net/options.ts";
import { checkLayersPresent, type ImageDocuments, type OciImage } from "../../oci/image.ts";
import type { Layer } from "../../oci/layers.ts";
import type { ImageStorage } from "../../oci/storage.ts";
import { StoredImage } from "../../sources/difference/stored-image.ts";
import { viewOfContents } from "../../sources/index/archive-index.ts";
import { IMAGE_DIGEST_FILE } from "../../sources/oci/staging.ts";
import type { Host } from "../../system/exec/host.ts";
import type { Session } from "../system/session.ts";
import { checkCanBoot } from "./boot-check.ts";
import type { OnProgress, Payload } from "./payload.ts";
import { planDifference } from "./root-write.ts";
import { storageOf, storedImages } from "./stored-images.ts";

/** Adds the image's layers with these indexes to the storage. */
export type LayerProvider = (indexes: readonly number[], onProgress: OnProgress) => Promise<void>;

export function ociPayload(
  { host, system }: Session,
  documents: ImageDocuments,
  name: string,
  provideLayers: LayerProvider,
): Payload {
  const storage = storageOf(system);
  const otherImages = [...storedImages(system).values()];
  const missingIndexes = (): number[] => missingLayerIndexes(storage, documents, otherImages);
  let stored: StoredImage | undefined;

  const store = async (onProgress: OnProgress): Promise<StoredImage> => {
    await provideLayers(missingIndexes(), onProgress);
    storage.add(documents, otherImages);
    stored = await StoredImage.open(host, storage, documents);
    return stored;
  };

  /** The layers that were stored before this run. They may have been damaged since. */
  let reused: (Layer | undefined)[] = [];
  /** Tries once more, if that is why `action` failed. */
  const mendingLayers = <T>(action: () => Promise<T>): Promise<T> =>
    action().catch(async (error: unknown) => {
      // `storage.add` may have linked a layer anew.
      const reusedLinks = storage.layersOf(documents).filter((_, index) => reused[index]);
      const isBadContent = asInstallerError(error).category === "content";
      if (isBadContent && (await removeDamagedLayers(host, storage, [...reused, ...reusedLinks]))) {
        stored = undefined;
        return action();
      }
      throw error;
    });

  return {
    digest: documents.digest,
    image: name,
    documents,
    missingBytes: missingIndexes()
      .flatMap((index) => documents.manifest.layers[index] ?? [])
      .reduce((sum, { digest, size }) => sum + Math.max(1, size - storage.partialBytes(digest)), 0),
    estimatedBytes: estimateUnpackedBytes(documents),

    async prepare(onProgress) {
      reused = storage.layersOf(documents, otherImages);
      const { contents } = await mendingLayers(() => store(onProgress));
      checkCanBoot(system, viewOfContents(contents));
      return contents.finalBytes;
    },

    planWrite: (target) =>
      mendingLayers(async () =>
        planDifference(host, stored ?? (await store(() => {})), target, () =>
          target.files.write(IMAGE_DIGEST_FILE, documents.digest),
        ),
      ),

    measure: () => stored && { view: viewOfContents(stored.contents), inodes: stored.contents.countInodes() },
    history: () => stored?.contents.history,
    dropIndex() {
      stored = undefined;
    },
  };
}

/** A layer that the image has twice is listed once. */
export function missingLayerIndexes(
  storage: ImageStorage,
  image: ImageDocuments,
  otherImages: readonly ImageDocuments[],
): number[] {
  const { diffIds } = image.config;
  const stored = storage.layersOf(image, otherImages);
  const isRepeat = (index: number): boolean => diffIds.indexOf(diffIds[index] ?? "") < index;
  return [...stored.keys()].filter((index) => !stored[index] && !isRepeat(index));
}

function estimateUnpackedBytes({ manifest, config }: ImageDocuments): number {
  return manifest.layers.reduce((sum, { digest, size }, index) => {
    const isCompressed = digest !== config.diffIds[index];
    return sum + size * (isCompressed ? TYPICAL_COMPRESSION_RATIO : 1);
  }, 0);
}

/** Returns whether any layer was damaged. */
async function removeDamagedLayers(
  host: Host,
  storage: ImageStorage,
  layers: readonly (Layer | undefined)[],
): Promise<boolean> {
  const damaged = await storage.findDamagedLayers(host, layers);
  for (const path of damaged) {
    host.warn(`the stored layer ${path.slice(storage.folder.length + 1)} is damaged, and is removed`);
    rmSync(path, { force: true });
  }
  return damaged.length > 0;
}

/** Downloads only the layers whose content the storage lacks. */
export function downloadedPayload(session: Session, image: OciImage, name: string): Payload {
  return ociPayload(session, image, name, layerDownloader(session, image));
}

export function layerDownloader({ host, system, network }: Session, image: OciImage): LayerProvider {
  return async (missing, onProgress) => {
    const layers = image.manifest.layers.filter((_, index) => missing.includes(index));
    await checkLayersPresent({ ...image, manifest: { ...image.manifest, layers } });
    const parallel =
      network.parallelDownloads ?? (system.config.maxParallelDownloads || NETWORK_DEFAULTS.parallelDownloads);
    await storageOf(system).fetch(image, layers, { parallel, signal: host.signal, onProgress });
  };
}

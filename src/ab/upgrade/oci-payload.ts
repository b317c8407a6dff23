// An OCI image as a payload. Its layers go into the system's storage first, and are unpacked from there.

import { rmSync } from "node:fs";
import { TYPICAL_COMPRESSION_RATIO } from "../../archive/compression.ts";
import { asInstallerError } from "../../core/errors.ts";
import { NETWORK_DEFAULTS } from "../../net/options.ts";
import { checkLayersPresent, type ImageDocuments, type OciImage } from "../../oci/image.ts";
import type { Layer } from "../../oci/layers.ts";
import type { ImageStorage } from "../../oci/storage.ts";
import { indexOf } from "../../sources/index/archive-index.ts";
import { IMAGE_DIGEST_FILE } from "../../sources/oci/staging.ts";
import { unpackLayers } from "../../sources/oci/unpack.ts";
import { ImageContents } from "../../sources/tree/contents.ts";
import type { Host } from "../../system/exec/host.ts";
import type { Session } from "../system/session.ts";
import { checkCanBoot } from "./boot-check.ts";

import type { OnProgress, Payload } from "./payload.ts";
import { storageOf, storedImages } from "./stored-images.ts";

/** Adds the image's layers with these indexes to the storage. */
export type LayerProvider = (indexes: readonly number[], onProgress: OnProgress) => Promise<void>;

interface ScannedLayers {
  readonly layers: Layer[];
  readonly contents: ImageContents;
}

export function ociPayload(
  { host, system }: Session,
  documents: ImageDocuments,
  name: string,
  provideLayers: LayerProvider,
): Payload {
  const storage = storageOf(system);
  const otherImages = [...storedImages(system).values()];
  const missingIndexes = (): number[] => missingLayerIndexes(storage, documents, otherImages);
  let scanned: ScannedLayers | undefined;

  const storeAndScan = async (onProgress: OnProgress): Promise<ScannedLayers> => {
    await provideLayers(missingIndexes(), onProgress);
    storage.add(documents, otherImages);
    const layers = storage.layersOf(documents).filter((layer) => layer !== undefined);
    return { layers, contents: await ImageContents.scan(host, layers) };
  };

  return {
    digest: documents.digest,
    image: name,
    documents,
    missingBytes: missingIndexes().reduce(
      (sum, index) => sum + (documents.manifest.layers[index]?.size ?? 0),
      0,
    ),
    estimatedBytes: estimateUnpackedBytes(documents),

    async prepare(onProgress) {
      const reused = storage.layersOf(documents, otherImages);
      scanned = await storeAndScan(onProgress).catch(async (error: unknown) => {
        // A layer that was stored earlier may have been damaged since, and `storage.add` may have linked it anew.
        const reusedLinks = storage.layersOf(documents).filter((_, index) => reused[index]);
        const isBadContent = asInstallerError(error).category === "content";
        if (isBadContent && (await removeDamagedLayers(host, storage, [...reused, ...reusedLinks]))) {
          return storeAndScan(onProgress);
        }
        throw error;
      });
      checkCanBoot(system, indexOf(scanned.contents));
      return scanned.contents.peakBytes;
    },

    async write(root, onProgress) {
      if (!scanned) {
        throw new Error("the image was not prepared");
      }
      await unpackLayers(host, scanned.layers, scanned.contents.tarBytes, {
        root: root.root,
        mountpoints: [],
        onProgress,
      });
      root.write(IMAGE_DIGEST_FILE, documents.digest);
    },
  };
}

/** A layer that the image has twice is listed once. */
function missingLayerIndexes(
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
  const { host, system, network } = session;
  return ociPayload(session, image, name, async (missing, onProgress) => {
    const layers = image.manifest.layers.filter((_, index) => missing.includes(index));
    await checkLayersPresent({ ...image, manifest: { ...image.manifest, layers } });
    const parallel =
      network.parallelDownloads ?? (system.config.maxParallelDownloads || NETWORK_DEFAULTS.parallelDownloads);
    await storageOf(system).fetch(image, layers, { parallel, signal: host.signal, onProgress });
  });
}

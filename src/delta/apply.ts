import { objectIn } from "../core/json.ts";
import { checkedChunks } from "../oci/blobs.ts";
import { digestOf } from "../oci/digest.ts";
import type { ImageToWrite } from "../oci/export.ts";
import { readLayers } from "../oci/layers.ts";
import { MEDIA_TYPES } from "../oci/manifest.ts";
import type { Host } from "../system/exec/host.ts";
import { extrasOf } from "./carried.ts";
import type { Baseline, DeltaImage, HeldLayer } from "./model.ts";

/** The image with these layers. Where their blobs are not the original ones, a new manifest names them, with the same config. */
export async function imageWith(
  host: Host,
  image: DeltaImage,
  layers: readonly HeldLayer[],
): Promise<ImageToWrite> {
  const isOriginal = (layer: HeldLayer, index: number): boolean =>
    layer.digest === image.manifest.layers[index]?.digest;
  // Nothing but the baseline's own word says that such a blob has that content.
  await readLayers(
    host,
    layers.filter((layer, index) => !layer.madeAt && !isOriginal(layer, index)),
    async () => {},
  );
  const manifest = layers.every(isOriginal) ? image.manifestBytes : manifestFor(image, layers, isOriginal);
  return { manifest, config: image.configBytes, layers, extras: extrasOf(digestOf(manifest), image.carried) };
}

/** In OCI's types, since Docker's have none for zstd, and the container tools do not see them in a layout. */
function manifestFor(
  image: DeltaImage,
  layers: readonly HeldLayer[],
  isOriginal: (layer: HeldLayer, index: number) => boolean,
): Buffer {
  const original = objectIn(image.manifestBytes.toString());
  const isDocker = image.manifest.mediaType === MEDIA_TYPES.dockerManifest;
  const described = layers.map((layer, index) => {
    if (!isDocker && isOriginal(layer, index)) {
      return (original.layers as unknown[])[index];
    }
    const compression = /(gzip|zstd)$/.exec(layer.mediaType)?.[1];
    const mediaType = `application/vnd.oci.image.layer.v1.tar${compression ? `+${compression}` : ""}`;
    return { mediaType, digest: layer.digest, size: layer.size };
  });
  const { digest, size } = image.manifest.config;
  const converted = isDocker && {
    mediaType: MEDIA_TYPES.manifest,
    config: { mediaType: "application/vnd.oci.image.config.v1+json", digest, size },
  };
  return Buffer.from(JSON.stringify({ ...original, ...converted, layers: described }));
}

/** Reads the layers that the image takes from the baseline as they are, which otherwise only writing it does. */
export async function checkReused(host: Host, image: DeltaImage, baseline: Baseline): Promise<void> {
  for (const layer of new Map(baseline.layers.map((one) => [one.digest, one])).values()) {
    if (!image.config.diffIds.includes(layer.diffId)) {
      continue;
    }
    for await (const _ of checkedChunks(layer, host.signal)) {
    }
  }
}

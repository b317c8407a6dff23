// Fetches an image's layers from a registry ahead of the install, so that they can be checked before any data is destroyed.

import { createReadStream } from "node:fs";
import { MiB } from "../../core/sizes.ts";
import { checkedChunks } from "../../oci/blobs.ts";
import type { ImageStore, OciImage } from "../../oci/image.ts";
import type { Descriptor } from "../../oci/manifest.ts";
import type { Host } from "../../system/exec/host.ts";
import { NamelessFile } from "../nameless-file.ts";

export interface PrefetchedImage {
  /** Reads its layers from this machine. */
  readonly image: OciImage;
  /** Frees the layers' space. */
  release(): void;
}

/** Each blob once, since an image may use one for several layers. */
export function distinctLayers({ manifest }: Pick<OciImage, "manifest">): Descriptor[] {
  return [...new Map(manifest.layers.map((layer) => [layer.digest, layer])).values()];
}

export async function prefetchLayers(
  host: Host,
  image: OciImage,
  folder: string,
  parallel: number,
): Promise<PrefetchedImage> {
  const { store } = image;
  const files = new Map<string, NamelessFile>();
  const failed = new AbortController();
  const signal = AbortSignal.any([host.signal, failed.signal]);

  // The workers share one iterator, so each layer goes to one of them.
  const queue = distinctLayers(image).values();
  const worker = async (): Promise<void> => {
    for (const layer of queue) {
      const file = new NamelessFile(host, folder);
      files.set(layer.digest, file);
      let position = 0;
      for await (const chunk of checkedChunks({ ...layer, read: () => store.blob(layer, signal) }, signal)) {
        file.write(chunk, position);
        position += chunk.length;
      }
    }
  };
  await Promise.all(
    Array.from({ length: parallel }, () => worker().catch((error: unknown) => failed.abort(error))),
  );
  signal.throwIfAborted();

  const localStore: ImageStore = {
    topManifest: () => store.topManifest(),
    manifest: (descriptor) => store.manifest(descriptor),
    blobSize: async ({ size }) => size,
    blob(descriptor, blobSignal) {
      const file = files.get(descriptor.digest);
      return file ? createReadStream(file.path, { highWaterMark: MiB }) : store.blob(descriptor, blobSignal);
    },
  };
  return {
    image: { ...image, store: localStore },
    release() {
      for (const file of files.values()) {
        file.release();
      }
    },
  };
}

import { SLOTS, type Slot } from "../../bootloaders/bootloader.ts";
import type { Baseline } from "../../delta/model.ts";
import type { ImageDocuments } from "../../oci/image.ts";
import { ImageStorage } from "../../oci/storage.ts";
import { stampsIn } from "../../sources/oci/index-recorder.ts";
import { readHistory } from "../state/history.ts";
import { STORAGE } from "../state/paths.ts";
import type { AbSystem } from "../system/system.ts";

export function storageOf({ files }: AbSystem): ImageStorage {
  return new ImageStorage(files.locate(STORAGE));
}

export function stampsOf({ files }: AbSystem, slot: Slot): string {
  return stampsIn(files.locate(STORAGE), slot);
}

/** No label has a plus. */
const DOWNLOADED_NAME = "download+only";

/** The stored images of the roots that hold a complete system, by the roots' labels, and one that was only downloaded. */
export function storedImages(
  system: AbSystem,
  { roots, volumes } = system.state,
): Map<string, ImageDocuments> {
  const images = new Map<string, ImageDocuments>();
  for (const slot of SLOTS) {
    const image = storageOf(system).find(roots[slot]?.digest ?? "");
    if (image) {
      images.set(volumes[slot].label, image);
    }
  }
  const downloaded = storageOf(system).find(readHistory(system.files).downloaded?.digest ?? "");
  return downloaded ? images.set(DOWNLOADED_NAME, downloaded) : images;
}

/** The stored images of both roots, which a delta may build on. */
export function baselineOf(system: AbSystem): Baseline {
  const images = [...storedImages(system).values()];
  const storage = storageOf(system);
  const layers = images.flatMap((image) =>
    storage.layersOf(image).flatMap((layer, index) => {
      if (!layer) {
        return [];
      }
      const { digest = "", mediaType = "" } = image.manifest.layers[index] ?? {};
      // A layer that is stored under its diff ID is not the blob that the manifest names.
      const isOriginalBlob = layer.path !== storage.layerPath(layer.diffId);
      return [{ ...layer, mediaType, digest: isOriginalBlob ? digest : "" }];
    }),
  );
  return { digests: [...new Set(images.map(({ digest }) => digest))], layers };
}

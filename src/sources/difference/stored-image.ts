// An image in a system's storage. Its index comes from the listings, so a layer is read only if it has none yet, or
// for files that the machine has nowhere else.

import { readTar } from "../../archive/tar/reader.ts";
import { InstallerError, locateError } from "../../core/errors.ts";
import type { ImageDocuments } from "../../oci/image.ts";
import { type Layer, readLayers } from "../../oci/layers.ts";
import { excerptOf, type ListedEntry, ListingWriter, readListing } from "../../oci/listing.ts";
import type { ImageStorage } from "../../oci/storage.ts";
import type { Host } from "../../system/exec/host.ts";
import { ImageContents } from "../tree/contents.ts";
import { findCopies, sendCopy } from "./copies.ts";
import type { FileSink, Finder, IndexedImage } from "./indexed-image.ts";
import type { Placed } from "./placed.ts";

export class StoredImage implements IndexedImage {
  readonly contents = new ImageContents(() => false);
  readonly #host: Host;
  readonly #storage: ImageStorage;
  readonly #image: ImageDocuments;

  /** The diff IDs of the layers that were read whole in this run, and had them. */
  readonly #checked = new Set<string>();

  /** All layers must be stored.  */
  static async open(host: Host, storage: ImageStorage, image: ImageDocuments): Promise<StoredImage> {
    const stored = new StoredImage(host, storage, image);
    for (const index of image.config.diffIds.keys()) {
      await stored.#withLayer(index + 1, async (layer) =>
        stored.contents.applyListing(await stored.#listingOf(layer)),
      );
    }
    return stored;
  }

  private constructor(host: Host, storage: ImageStorage, image: ImageDocuments) {
    this.#host = host;
    this.#storage = storage;
    this.#image = image;
  }

  async findFiles(
    files: readonly Placed[],
    finders: readonly Finder[],
  ): Promise<(sink: FileSink) => Promise<void>> {
    const copies = await findCopies(files, [(file) => this.#inExcerpt(file), ...finders], this.#host.signal);
    const byLayer = new Map<number, Map<number, Placed>>();
    for (const file of files.filter((candidate) => !copies.has(candidate))) {
      const { layer = 0, position = 0 } = file.entry.inode ?? {};
      byLayer.set(layer, (byLayer.get(layer) ?? new Map()).set(position, file));
    }
    for (const number of byLayer.keys()) {
      await this.#withLayer(number, (layer) => this.#check(layer));
    }

    return async (sink) => {
      for (const [file, part] of copies) {
        await sendCopy(file, part, sink);
      }
      for (const [number, byPosition] of byLayer) {
        await this.#withLayer(number, (layer) => this.#sendFromLayer(layer, byPosition, sink));
      }
    };
  }

  async #withLayer(number: number, action: (layer: Layer) => Promise<void>): Promise<void> {
    const layers = this.#storage.layersOf(this.#image);
    const layer = layers[number - 1];
    try {
      if (!layer) {
        throw new InstallerError("content", `it is missing from ${this.#storage.folder}`);
      }
      await action(layer);
    } catch (error) {
      throw layers.length > 1 ? locateError(`layer ${number} of ${layers.length}`, error) : error;
    }
  }

  async #listingOf(layer: Layer): Promise<Iterable<ListedEntry>> {
    const path = this.#storage.listingPath(layer.diffId);
    const listing = readListing(path, layer.diffId) ?? (await this.#list(layer, path));
    if (!listing) {
      throw new InstallerError("machine", `${path} does not hold what was written to it`, {
        hint: "check the disk",
      });
    }
    return listing;
  }

  async #list(layer: Layer, path: string): Promise<Iterable<ListedEntry> | undefined> {
    const writer = new ListingWriter(path, layer.diffId);
    try {
      await readLayers(this.#host, [layer], async (source) => {
        for await (const _ of writer.read(source)) {
          // The writer reads the data that is left unread.
        }
      });
      writer.commit();
    } finally {
      writer.close();
    }
    this.#checked.add(layer.diffId);
    return readListing(path, layer.diffId);
  }

  async #check(layer: Layer): Promise<void> {
    if (!this.#checked.has(layer.diffId)) {
      await readLayers(this.#host, [layer], async () => {});
      this.#checked.add(layer.diffId);
    }
  }

  #inExcerpt({ entry }: Placed): ReturnType<Finder> {
    const { layer = 0, excerptOffset: offset } = entry.inode ?? {};
    const listing = (): string => this.#storage.listingPath(this.#image.config.diffIds[layer - 1] ?? "");
    return offset === undefined ? undefined : { location: excerptOf(listing()), offset };
  }

  #sendFromLayer(layer: Layer, byPosition: ReadonlyMap<number, Placed>, sink: FileSink): Promise<void> {
    return readLayers(this.#host, [layer], async (source) => {
      let position = 0;
      for await (const { segments } of readTar(source)) {
        const file = byPosition.get(++position);
        if (file) {
          await sink.write(file, source, segments);
        }
      }
    });
  }
}

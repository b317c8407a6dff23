import { closeSync, openSync } from "node:fs";
import { compressionOf } from "../archive/compression.ts";
import { Decompressor } from "../archive/decompressor.ts";
import { StreamSource } from "../archive/tar/byte-source.ts";
import { locateError } from "../core/errors.ts";
import type { Destination } from "../sources/source.ts";
import { Roots } from "../sources/tree/roots.ts";
import { TreeWriter } from "../sources/tree/tree-writer.ts";
import type { Host } from "../system/exec/host.ts";
import { checkDigest } from "./digest.ts";
import type { OciImage } from "./image.ts";

/** A layer in any compression. Only its content is checked, which the image's config binds. */
export interface Layer {
  readonly diffId: string;
  readonly size: number;
  read(): AsyncIterable<Buffer>;
  /** Where it is a file of its own. */
  readonly path?: string;
}

export function layersOf({ store, manifest, config }: OciImage): Layer[] {
  return manifest.layers.map((descriptor, index) => ({
    diffId: config.diffIds[index] ?? "",
    size: descriptor.size,
    read: () => store.blob(descriptor),
  }));
}

/** A layer's tar. Each chunk is good until the next, and the end comes only if all were right. */
export async function* contentOf(
  host: Host,
  decompressor: Decompressor,
  layer: Layer,
): AsyncGenerator<Buffer> {
  const [algorithm = ""] = layer.diffId.split(":");
  const chunks = layer.read()[Symbol.asyncIterator]();
  let fd: number | undefined;
  let inputFailure: unknown;
  let actual = "";
  try {
    let head = Buffer.alloc(0);
    while (head.length < 4) {
      const next = await chunks.next();
      if (next.done) {
        break;
      }
      head = Buffer.concat([head, next.value]);
    }
    async function* input(): AsyncGenerator<Buffer> {
      yield head;
      try {
        yield* { [Symbol.asyncIterator]: () => chunks };
      } catch (error) {
        inputFailure = error;
        throw error;
      }
    }
    fd = layer.path === undefined ? undefined : openSync(layer.path, "r");
    const job = { compression: compressionOf(head), size: layer.size, input: input(), fd, algorithm };
    for await (const chunk of decompressor.run(job, (hex) => {
      actual = `${algorithm}:${hex}`;
    })) {
      host.signal.throwIfAborted();
      yield chunk;
    }
  } catch (error) {
    // A tool sees only that its input ended early.
    throw inputFailure ?? error;
  } finally {
    if (fd !== undefined) {
      closeSync(fd);
    }
    await chunks.return?.();
  }
  checkDigest("its uncompressed content", layer.diffId, actual);
}

/** Hands each layer's tar to `use`, in order, and reads on to its end. */
export async function readLayers(
  host: Host,
  layers: readonly Layer[],
  use: (source: StreamSource, index: number) => Promise<void>,
  onBytes: (done: number) => void = () => {},
): Promise<void> {
  const decompressor = new Decompressor(host);
  let done = 0;
  async function* counted(layer: Layer): AsyncGenerator<Buffer> {
    for await (const chunk of contentOf(host, decompressor, layer)) {
      done += chunk.length;
      onBytes(done);
      yield chunk;
    }
  }
  try {
    for (const [index, layer] of layers.entries()) {
      const chunks = counted(layer);
      try {
        const source = new StreamSource(chunks);
        await use(source, index);
        await source.skip(Number.POSITIVE_INFINITY);
      } catch (error) {
        throw layers.length > 1 ? locateError(`layer ${index + 1} of ${layers.length}`, error) : error;
      } finally {
        await chunks.return(undefined);
      }
    }
  } finally {
    await decompressor.close();
  }
}

/** Unpacks layers that are at hand, and gives the roots that hold them. `tarBytes` is about their length without compression. */
export async function unpackLayers(
  host: Host,
  layers: readonly Layer[],
  tarBytes: number,
  destination: Destination,
): Promise<string[]> {
  const roots = new Roots(destination, async () => {});
  const writer = new TreeWriter(host, roots);
  await readLayers(
    host,
    layers,
    (source) => writer.applyLayer(source),
    (done) => destination.onProgress(Math.min(done, tarBytes), tarBytes),
  );
  await writer.finish();
  return [roots.first, ...(roots.second ? [roots.second] : [])];
}

import { closeSync, openSync } from "node:fs";
import { compressionOf } from "../archive/compression.ts";
import { Decompressor } from "../archive/decompressor.ts";
import { StreamSource } from "../archive/tar/byte-source.ts";
import { locateError } from "../core/errors.ts";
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

/**
 * Decompresses a layer, and throws at its end unless the tar has the digest `diffId`.
 * A chunk is valid only until the next one is asked for.
 */
export async function* verifiedTar(
  host: Host,
  decompressor: Decompressor,
  compressed: Omit<Parameters<Decompressor["run"]>[0], "algorithm">,
  diffId: string,
): AsyncGenerator<Buffer> {
  const [algorithm = ""] = diffId.split(":");
  let actualDigest = "";
  const onHash = (hex: string): void => {
    actualDigest = `${algorithm}:${hex}`;
  };
  for await (const chunk of decompressor.run({ ...compressed, algorithm }, onHash)) {
    host.signal.throwIfAborted();
    yield chunk;
  }
  checkDigest("its uncompressed content", diffId, actualDigest);
}

/** A layer's tar. Each chunk is good until the next, and the end comes only if all were right. */
export async function* readLayerTar(
  host: Host,
  decompressor: Decompressor,
  layer: Layer,
): AsyncGenerator<Buffer> {
  const chunks = layer.read()[Symbol.asyncIterator]();
  let fd: number | undefined;
  let inputFailure: unknown;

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
    const compressed = { compression: compressionOf(head), size: layer.size, input: input(), fd };
    yield* verifiedTar(host, decompressor, compressed, layer.diffId);
  } catch (error) {
    // A tool sees only that its input ended early.
    throw inputFailure ?? error;
  } finally {
    if (fd !== undefined) {
      closeSync(fd);
    }
    await chunks.return?.();
  }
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
    for await (const chunk of readLayerTar(host, decompressor, layer)) {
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

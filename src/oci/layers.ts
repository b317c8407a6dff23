// Reads layers as tar streams: decompresses them, and checks each against its diff ID, the digest of its
// uncompressed tar.

import { closeSync, openSync } from "node:fs";
import { compressionOf, MAGIC_BYTES } from "../archive/compression.ts";
import { type CompressedStream, Decompressor } from "../archive/decompressor.ts";
import { StreamSource } from "../archive/tar/byte-source.ts";
import { locateError } from "../core/errors.ts";
import type { Host } from "../system/exec/host.ts";
import { checkDigest, digestAlgorithm } from "./digest.ts";
import type { OciImage } from "./image.ts";

/** A layer in any compression. Only its uncompressed content is checked, against the image's config. */
export interface Layer {
  readonly diffId: string;
  readonly size: number;
  read(): AsyncIterable<Buffer>;
  /** The layer's path, if it is a file of its own. */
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
  compressed: Omit<CompressedStream, "algorithm">,
  diffId: string,
): AsyncGenerator<Buffer> {
  const algorithm = digestAlgorithm(diffId);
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

/** Reads until there are enough bytes to detect the compression, or the stream ends. */
async function readHead(chunks: AsyncIterator<Buffer>): Promise<Buffer> {
  let head = Buffer.alloc(0);
  while (head.length < MAGIC_BYTES) {
    const next = await chunks.next();
    if (next.done) {
      break;
    }
    head = Buffer.concat([head, next.value]);
  }
  return head;
}

/**
 * Detects a layer's compression and yields its tar, and throws by the end if that does not match the diff ID.
 * A chunk is valid only until the next one is asked for.
 */
export async function* readLayerTar(
  host: Host,
  decompressor: Decompressor,
  layer: Layer,
): AsyncGenerator<Buffer> {
  const chunks = layer.read()[Symbol.asyncIterator]();
  let fd: number | undefined;
  let inputFailure: unknown;

  try {
    const head = await readHead(chunks);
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
    // If the input failed, that is the cause: an external decompressor sees only that its input ended early.
    throw inputFailure ?? error;
  } finally {
    if (fd !== undefined) {
      closeSync(fd);
    }
    await chunks.return?.();
  }
}

/**
 * Passes each layer's tar to `use`, in order, and then reads the rest of it so that its digest is checked.
 * `onBytes` receives the running total of uncompressed bytes.
 */
export async function readLayers(
  host: Host,
  layers: readonly Layer[],
  use: (source: StreamSource, index: number) => Promise<void>,
  onBytes: (tarBytes: number) => void = () => {},
): Promise<void> {
  const decompressor = new Decompressor(host);
  let tarBytes = 0;
  async function* counted(layer: Layer): AsyncGenerator<Buffer> {
    for await (const chunk of readLayerTar(host, decompressor, layer)) {
      tarBytes += chunk.length;
      onBytes(tarBytes);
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

import { compressionOf } from "../../archive/compression.ts";
import { Decompressor } from "../../archive/decompressor.ts";
import { StreamSource } from "../../archive/tar/byte-source.ts";
import { asInstallerError, locateError } from "../../core/errors.ts";
import { Download } from "../../oci/download.ts";
import type { OciImage } from "../../oci/image.ts";
import type { Layer } from "../../oci/layers.ts";
import { readLayers, verifiedTar } from "../../oci/layers.ts";
import type { Host } from "../../system/exec/host.ts";
import type { Destination } from "../source.ts";
import { Roots } from "../tree/roots.ts";
import { TreeWriter } from "../tree/tree-writer.ts";
import { Storage } from "./staging.ts";

const METER_MS = 110;

/** Fetches, hashes, decompresses and unpacks at once. One pass over each layer feeds both roots. */
export async function unpackImage(
  host: Host,
  image: OciImage,
  tag: string,
  destination: Destination,
  parallelDownloads: number,
): Promise<void> {
  const storage = new Storage(destination);
  const roots = new Roots(destination, () => storage.stopCopying());
  const writer = new TreeWriter(host, roots);
  const decompressor = new Decompressor(host);
  const { layers } = image.manifest;

  // An image may use one blob for several layers.
  const byDigest = new Map<string, Download>();
  const downloads = layers.map((layer) => {
    const download = byDigest.get(layer.digest) ?? new Download(layer, storage.stagedPath(layer.digest));
    byDigest.set(layer.digest, download);
    return download;
  });
  const stop = new AbortController();
  const signal = AbortSignal.any([host.signal, stop.signal]);
  const queue = byDigest.entries();
  const fetchers = Array.from({ length: parallelDownloads }, async () => {
    for (const [digest, download] of queue) {
      if (await download.run(image.store, signal)) {
        storage.copyAhead(digest);
      }
    }
  });

  const report = reporter([...byDigest.values()], destination.onProgress);
  const meter = setInterval(report, METER_MS);
  report();

  try {
    for (const [index, download] of downloads.entries()) {
      await download
        .lend((fd) => applyLayer(host, decompressor, writer, download, fd, image.config.diffIds[index] ?? ""))
        .catch((error: unknown) => {
          throw locateError(`layer ${index + 1} of ${layers.length}`, error);
        });
    }
    await writer.finish();
    await storage.commit(image, tag, roots);
    await roots.settle();
    report();
  } finally {
    clearInterval(meter);
    stop.abort();
    await Promise.all([...fetchers, decompressor.close()]);
    await storage.discardStaging();
  }
}

function reporter(downloads: readonly Download[], onProgress: Destination["onProgress"]): () => void {
  const sum = (member: "size" | "fetchedBytes" | "usedBytes"): number =>
    downloads.reduce((total, download) => total + download[member], 0);
  let done = 0;
  return () => {
    // Whichever side holds the other up tells how far the work is.
    done = Math.max(done, sum(downloads.some(({ isAwaited }) => isAwaited) ? "fetchedBytes" : "usedBytes"));
    onProgress(done, sum("size"));
  };
}

async function applyLayer(
  host: Host,
  decompressor: Decompressor,
  writer: TreeWriter,
  download: Download,
  fd: number | undefined,
  diffId: string,
): Promise<void> {
  const compression = compressionOf(await download.head(4));
  const compressed = { compression, size: download.size, input: download.follow(), fd };
  const chunks = verifiedTar(host, decompressor, compressed, diffId);
  try {
    const source = new StreamSource(chunks);
    await writer.applyLayer(source);
    await source.skip(Number.POSITIVE_INFINITY);
  } catch (error) {
    // Garbage in a layer is only the symptom, if its download broke or its digest is wrong.
    if (asInstallerError(error).category === "content") {
      await download.verified();
    }
    throw error;
  } finally {
    await chunks.return(undefined);
  }
  await download.verified();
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

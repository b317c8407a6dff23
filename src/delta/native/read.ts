import { createHash } from "node:crypto";
import { createReadStream, statSync } from "node:fs";
import { isObject, memberAt, parseJsonObject, textOf } from "../../core/json.ts";
import { MiB } from "../../core/sizes.ts";
import { checkVersion } from "../../core/version.ts";
import { blobPath } from "../../oci/digest.ts";
import { readRaw } from "../../system/block/raw.ts";
import type { Host } from "../../system/exec/host.ts";
import type { Archive } from "../archive.ts";
import { decodeCarried } from "../carried.ts";
import { checkNames, digestIn, listIn, readDocuments, sizeIn } from "../documents.ts";
import { allLayerIndexes, type Delta, type DeltaImage, damaged, type LayerStorage } from "../model.ts";
import {
  type Frame,
  frameDigestsOf,
  INDEX,
  type LayerRecord,
  MAX_FRAME_BYTES,
  trailer,
  VERSION,
} from "./format.ts";
import { NativeRebuilder } from "./rebuild.ts";

/**
 * Opens a delta in the installer's own format. Its checksum is verified here, so damage is found before any
 * work starts.
 */
export async function readNative(host: Host, archive: Archive): Promise<Delta> {
  const index = parseJsonObject((await archive.document(INDEX)).toString());
  // Refuse a later version before the trailer is checked, since its trailer may differ.
  if (typeof index.version === "number" && index.version > VERSION) {
    checkVersion("the delta", index.version, VERSION);
  }
  await checkTrailer(archive.path, host.signal);
  checkVersion("the delta", index.version, VERSION);

  const layers = new Map<string, LayerRecord>();
  for (const [diffId, record] of Object.entries(isObject(index.layers) ? index.layers : {})) {
    layers.set(diffId, toLayerRecord(record));
  }

  const imageRecords = listIn(index.images);
  checkNames(imageRecords.map((record) => memberAt(record, "name")));
  const images: DeltaImage[] = [];
  for (const record of imageRecords) {
    images.push(await readImage(archive, record));
  }

  const recordOf = (image: DeltaImage, position: number): LayerRecord | undefined =>
    layers.get(image.config.diffIds[position] ?? "");
  const { os = "linux", architecture = "" } = images[0]?.config.platform ?? {};
  return {
    format: "installer",
    facts: { version: VERSION, tool: "installer", platform: `${os}/${architecture}` },
    images,
    layerStorage: (image, position) => storageOf(archive, recordOf(image, position)),
    scratchBytes: (image, indexes) =>
      indexes.reduce((sum, position) => sum + (recordOf(image, position)?.size ?? 0), 0),
    check: (image, baseline, onProgress) =>
      new NativeRebuilder(host, archive, layers, image, baseline).check(allLayerIndexes(image), onProgress),
    rebuild: (image, indexes, { baseline, scratch, onProgress }) =>
      new NativeRebuilder(host, archive, layers, image, baseline).rebuild(indexes, scratch, onProgress),
  };
}

async function readImage(archive: Archive, record: unknown): Promise<DeltaImage> {
  const digest = digestIn(memberAt(record, "manifest"), "an image's manifest");
  const image = {
    ...(await readDocuments(archive, digest)),
    name: textOf(memberAt(record, "name")),
    baseline: {
      digest: digestIn(memberAt(record, "baseline.digest"), "a baseline"),
      mediaType: textOf(memberAt(record, "baseline.mediaType")),
    },
  };

  const signatures = memberAt(record, "signatures");
  if (signatures === undefined) {
    return image;
  }
  const encoded = await archive.document(blobPath(digestIn(signatures, "a list of signatures")));
  return { ...image, carried: decodeCarried(encoded, digest) };
}

function storageOf(archive: Archive, record: LayerRecord | undefined): LayerStorage {
  if (!record) {
    return { encoding: "baseline_only", archiveBytes: 0, from: [] };
  }
  const archiveBytes = frameDigestsOf(record).reduce(
    (sum, digest) => sum + archive.size(blobPath(digest)),
    0,
  );
  return { encoding: record.sources.length > 0 ? "patch" : "full", archiveBytes, from: record.sources };
}

export function toLayerRecord(record: unknown): LayerRecord {
  const toFrame = (frame: unknown): Frame => ({
    digest: digestIn(memberAt(frame, "digest"), "a part"),
    size: sizeIn(memberAt(frame, "size"), "a part's size", MAX_FRAME_BYTES),
  });
  return {
    size: sizeIn(memberAt(record, "size"), "a layer's size"),
    sources: listIn(memberAt(record, "sources")).map((source) => digestIn(source, "a layer's source")),
    parts: listIn(memberAt(record, "parts")).map((part) => ({
      plan: toFrame(memberAt(part, "plan")),
      data: toFrame(memberAt(part, "data")),
    })),
  };
}

async function checkTrailer(path: string, signal: AbortSignal): Promise<void> {
  // Every trailer has the same length, so any digest serves to measure it.
  const { length } = trailer("0".repeat(64));
  const trailerStart = statSync(path).size - length;
  const hash = createHash("sha256");
  if (trailerStart > 0) {
    for await (const chunk of createReadStream(path, { end: trailerStart - 1, highWaterMark: MiB, signal })) {
      hash.update(chunk);
    }
  }
  if (trailerStart <= 0 || !readRaw(path, trailerStart, length).equals(trailer(hash.digest("hex")))) {
    throw damaged("it fails its checksum, so it was cut short or altered");
  }
}

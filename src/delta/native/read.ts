import { createHash } from "node:crypto";
import { createReadStream, statSync } from "node:fs";
import { isObject, memberAt, objectIn } from "../../core/json.ts";
import { MiB } from "../../core/sizes.ts";
import { checkVersion } from "../../core/version.ts";
import { blobPath } from "../../oci/digest.ts";
import { readRaw } from "../../system/block/raw.ts";
import type { Host } from "../../system/exec/host.ts";
import type { Archive } from "../archive.ts";
import { decodeCarried } from "../carried.ts";
import { checkNames, digestIn, readDocuments, sizeIn } from "../documents.ts";
import { allLayers, type Delta, type DeltaImage, damaged } from "../model.ts";
import { type Frame, INDEX, LARGEST_PART, type LayerRecord, trailer, VERSION } from "./format.ts";
import { Rebuilding } from "./rebuild.ts";

const listIn = (value: unknown): unknown[] => (Array.isArray(value) ? value : []);

/** Reads the whole file once, so that any changed byte is found before anything is done. */
export async function readNative(host: Host, archive: Archive): Promise<Delta> {
  const index = objectIn((await archive.document(INDEX)).toString());
  // A later version may end otherwise.
  if (typeof index.version === "number" && index.version > VERSION) {
    checkVersion("the delta", index.version, VERSION);
  }
  await checkTrailer(archive.path, host.signal);
  checkVersion("the delta", index.version, VERSION);
  const layers = new Map(
    Object.entries(isObject(index.layers) ? index.layers : {}).map(([diffId, record]) => [
      diffId,
      toLayer(record),
    ]),
  );
  checkNames(listIn(index.images).map((image) => memberAt(image, "name")));
  const images: DeltaImage[] = [];
  for (const record of listIn(index.images)) {
    const digest = digestIn(memberAt(record, "manifest"), "an image's manifest");
    const signatures = memberAt(record, "signatures");
    images.push({
      ...(await readDocuments(archive, digest)),
      name: String(memberAt(record, "name")),
      baseline: {
        digest: digestIn(memberAt(record, "baseline.digest"), "a baseline"),
        mediaType: String(memberAt(record, "baseline.mediaType")),
      },
      carried:
        signatures === undefined
          ? undefined
          : decodeCarried(
              await archive.document(blobPath(digestIn(signatures, "a list of signatures"))),
              digest,
            ),
    });
  }
  const recordOf = (image: DeltaImage, position: number): LayerRecord | undefined =>
    layers.get(image.config.diffIds[position] ?? "");
  const { os = "linux", architecture = "" } = images[0]?.config.platform ?? {};
  return {
    format: "installer",
    facts: { version: VERSION, tool: "installer", platform: `${os}/${architecture}` },
    images,
    shipping(image, position) {
      const record = recordOf(image, position);
      if (!record) {
        return { encoding: "baseline_only", archiveBytes: 0, from: [] };
      }
      const frames = new Set(record.parts.flatMap(({ plan, data }) => [plan.digest, data.digest]));
      const archiveBytes = [...frames].reduce((sum, digest) => sum + archive.size(blobPath(digest)), 0);
      return { encoding: record.sources.length > 0 ? "patch" : "full", archiveBytes, from: record.sources };
    },
    scratchBytes: (image, indexes) =>
      indexes.reduce((sum, position) => sum + (recordOf(image, position)?.size ?? 0), 0),
    check: (image, baseline, onProgress) =>
      new Rebuilding(host, archive, layers, image, baseline).check(allLayers(image), onProgress),
    rebuild: (image, indexes, { baseline, scratch, onProgress }) =>
      new Rebuilding(host, archive, layers, image, baseline).run(indexes, scratch, onProgress),
  };
}

function toLayer(record: unknown): LayerRecord {
  const toFrame = (frame: unknown): Frame => ({
    digest: digestIn(memberAt(frame, "digest"), "a part"),
    size: sizeIn(memberAt(frame, "size"), "a part's size", LARGEST_PART),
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
  const { length } = trailer("0".repeat(64));
  const end = statSync(path).size - length;
  const hash = createHash("sha256");
  if (end > 0) {
    for await (const chunk of createReadStream(path, { end: end - 1, highWaterMark: MiB, signal })) {
      hash.update(chunk);
    }
  }
  if (end <= 0 || !readRaw(path, end, length).equals(trailer(hash.digest("hex")))) {
    throw damaged("it fails its checksum, so it was cut short or altered");
  }
}

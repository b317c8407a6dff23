// Reads the format of diffah, another tool for deltas between container images. Its archive has a JSON
// sidecar, which lists the images and says how each blob is stored.

import { json } from "@sigstore/core";
import { InstallerError } from "../../core/errors.ts";
import { isObject, type JsonObject, memberAt, parseJsonObject, textOf } from "../../core/json.ts";
import { blobPath } from "../../oci/digest.ts";
import type { Host } from "../../system/exec/host.ts";
import { type Archive, SIDECAR } from "../archive.ts";
import { decodeCarried } from "../carried.ts";
import { checkNames, digestIn, readDocuments, sizeIn } from "../documents.ts";
import { type Delta, type DeltaImage, damaged, type LayerStorage } from "../model.ts";
import { DiffahRebuilder, type StoredBlob } from "./rebuild.ts";

/** The member with an image's signatures. It is no part of diffah's format, and diffah ignores it. */
export const signaturesPath = (name: string): string => `signatures/${name}.json`;

export async function readDiffah(host: Host, archive: Archive): Promise<Delta> {
  const sidecar = parseJsonObject((await archive.document(SIDECAR)).toString());
  checkSchema(sidecar);
  const { platform, images: imageRecords } = sidecar;
  if (
    typeof platform !== "string" ||
    platform === "" ||
    !isObject(sidecar.blobs) ||
    !Array.isArray(imageRecords)
  ) {
    throw damaged(`${SIDECAR} lacks its platform, blobs or images`);
  }

  const blobs = new Map<string, StoredBlob>();
  for (const [digest, record] of Object.entries(sidecar.blobs)) {
    blobs.set(digestIn(digest, "a blob's name"), toStoredBlob(archive, digest, record));
  }

  checkNames(imageRecords.map((record) => memberAt(record, "name")));
  const images: DeltaImage[] = [];
  for (const record of imageRecords) {
    images.push(await readImage(archive, blobs, record));
  }

  const text = (key: string): string => textOf(sidecar[key] ?? "");
  return {
    format: "diffah",
    facts: {
      version: text("version"),
      feature: text("feature"),
      tool: text("tool"),
      tool_version: text("tool_version"),
      created_at: text("created_at"),
      platform,
    },
    images,
    signedBytes: Buffer.from(json.canonicalize(sidecar)),
    layerStorage: ({ manifest }, index) => storageOf(blobs.get(manifest.layers[index]?.digest ?? "")),
    scratchBytes: ({ manifest }, indexes) =>
      Math.max(0, ...indexes.map((index) => manifest.layers[index]?.size ?? 0)),
    check: (image, baseline, onProgress) =>
      new DiffahRebuilder(host, archive, blobs, image, baseline).check(onProgress),
    rebuild: (image, indexes, { baseline, scratch, onProgress }) =>
      new DiffahRebuilder(host, archive, blobs, image, baseline).rebuild(indexes, scratch, onProgress),
  };
}

function checkSchema({ version, feature }: JsonObject): void {
  if (version === undefined) {
    throw damaged(`${SIDECAR} is no JSON object with a version`);
  }
  if (version === "v1" && feature === undefined) {
    throw new InstallerError("content", "it has diffah's retired Phase 1 schema", {
      hint: "make it again, with installer delta create",
    });
  }
  if (version !== "v1" || feature !== "bundle") {
    throw new InstallerError(
      "content",
      `it has diffah's version ${JSON.stringify(version)} and feature ${JSON.stringify(feature)}, and only "v1" and "bundle" are known`,
    );
  }
}

async function readImage(
  archive: Archive,
  blobs: ReadonlyMap<string, StoredBlob>,
  record: unknown,
): Promise<DeltaImage> {
  const name = textOf(memberAt(record, "name"));
  const digest = digestIn(memberAt(record, "target.manifest_digest"), "a target's manifest");
  if (!blobs.has(digest)) {
    throw damaged(`the manifest of ${name} is not among its blobs`);
  }
  const documents = await readDocuments(archive, digest);

  const hint = memberAt(record, "baseline.source_hint");
  const baseline = {
    digest: digestIn(memberAt(record, "baseline.manifest_digest"), "a baseline's manifest"),
    mediaType: textOf(memberAt(record, "baseline.media_type") ?? ""),
    hint: typeof hint === "string" ? hint : undefined,
  };
  const carried = archive.has(signaturesPath(name))
    ? decodeCarried(await archive.document(signaturesPath(name)), digest)
    : undefined;
  return { ...documents, name, baseline, carried };
}

function toStoredBlob(archive: Archive, digest: string, record: unknown): StoredBlob {
  const size = sizeIn(memberAt(record, "size"), `the size of ${digest}`);
  const archiveSize = sizeIn(memberAt(record, "archive_size"), `the archive_size of ${digest}`);
  const encoding = memberAt(record, "encoding");
  const codec = memberAt(record, "codec");
  const patchFrom = memberAt(record, "patch_from_digest");

  const isFull = encoding === "full" && !codec && !patchFrom && archiveSize === size;
  const isPatch = encoding === "patch" && codec === "zstd-patch" && archiveSize > 0 && archiveSize < size;
  if (!isFull && !isPatch) {
    throw damaged(`${digest} is described as neither a full blob nor a zstd patch`);
  }
  if (archive.size(blobPath(digest)) !== archiveSize) {
    throw damaged(`${digest} does not have its stated ${archiveSize} bytes`);
  }
  return {
    size,
    archiveSize,
    patchFrom: isPatch ? digestIn(patchFrom, `the source of ${digest}`) : undefined,
  };
}

function storageOf(blob: StoredBlob | undefined): LayerStorage {
  if (!blob) {
    return { encoding: "baseline_only", archiveBytes: 0, from: [] };
  }
  return blob.patchFrom
    ? { encoding: "patch", archiveBytes: blob.archiveSize, from: [blob.patchFrom] }
    : { encoding: "full", archiveBytes: blob.archiveSize, from: [] };
}

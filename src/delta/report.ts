// The report of `delta inspect`. Its keys are diffah's, for both formats.

import { GiB, MiB } from "../core/sizes.ts";
import { hasTool } from "../system/exec/tools.ts";
import { type Delta, type DeltaImage, type LayerStorage, uniqueBy } from "./model.ts";

export interface LayerReport {
  readonly digest: string;
  readonly encoding: LayerStorage["encoding"];
  readonly target_size: number;
  readonly archive_size: number;
  readonly saved_bytes: number;
  readonly patch_from: string;
  readonly ratio?: number;
}

export interface ImageReport {
  readonly name: string;
  readonly target: {
    readonly manifest_digest: string;
    readonly manifest_size: number;
    readonly media_type: string;
  };
  readonly baseline: {
    readonly manifest_digest: string;
    readonly media_type: string;
    readonly source_hint?: string;
  };
  /** How many of the image's signature manifests the delta carries. */
  readonly signatures: number;
  readonly layer_count: number;
  readonly archive_layer_count: number;
  readonly layers: readonly LayerReport[];
  readonly waste: readonly object[];
  readonly top_savings: readonly object[];
  readonly size_histogram: { readonly buckets: readonly string[]; readonly counts: readonly number[] };
}

export interface DeltaReport {
  readonly archive: string;
  readonly format: string;
  readonly images: readonly ImageReport[];
  readonly blobs: Readonly<Record<string, number>>;
  readonly total_archive_bytes: number;
  readonly requires_zstd: boolean;
  readonly zstd_available: boolean;
  readonly patch_savings?: { readonly bytes: number; readonly ratio: number };
}

type BlobReport = Pick<LayerReport, "digest" | "encoding" | "archive_size" | "target_size">;

const TOP_SAVINGS_COUNT = 10;
/** The histogram's labels, each with the size at which the next bucket starts. */
const BUCKETS = {
  "<1MiB": MiB,
  "1-10MiB": 10 * MiB,
  "10-100MiB": 100 * MiB,
  "100MiB-1GiB": GiB,
  ">=1GiB": Number.POSITIVE_INFINITY,
};

export function deltaReport(path: string, delta: Delta): DeltaReport {
  const images = delta.images.map((image) => imageReport(delta, image));
  const blobs = [...delta.images.flatMap(documentBlobs), ...images.flatMap(({ layers }) => layers)];
  const full = distinctBlobs(blobs, "full");
  const patches = distinctBlobs(blobs, "patch");

  const fullBytes = sumOf(full, "archive_size");
  const patchBytes = sumOf(patches, "archive_size");
  const patchedBytes = sumOf(patches, "target_size");
  const savedBytes = patchedBytes - patchBytes;
  const hasPatches = patches.length > 0;
  const shipsLayers = images.some((image) => image.archive_layer_count > 0);
  return {
    archive: path,
    format: delta.format,
    ...delta.facts,
    images,
    blobs: {
      total: full.length + patches.length,
      full_count: full.length,
      patch_count: patches.length,
      ...(hasPatches && { full_bytes: fullBytes, patch_bytes: patchBytes }),
    },
    total_archive_bytes: fullBytes + patchBytes,
    // The native format stores even a full layer as zstd frames.
    requires_zstd: hasPatches || (delta.format === "installer" && shipsLayers),
    zstd_available: hasTool("zstd"),
    ...(hasPatches && { patch_savings: { bytes: savedBytes, ratio: savedBytes / patchedBytes } }),
  };
}

/** An image's manifest and config, which are always stored whole. */
function documentBlobs(image: DeltaImage): BlobReport[] {
  const documents = [{ digest: image.digest, size: image.manifestBytes.length }, image.manifest.config];
  return documents.map(({ digest, size }) => ({
    digest,
    encoding: "full",
    archive_size: size,
    target_size: size,
  }));
}

function distinctBlobs(blobs: readonly BlobReport[], encoding: BlobReport["encoding"]): BlobReport[] {
  const matching = blobs.filter((blob) => blob.encoding === encoding);
  return uniqueBy(matching, ({ digest }) => digest);
}

function sumOf(blobs: readonly BlobReport[], member: "archive_size" | "target_size"): number {
  return blobs.reduce((total, blob) => total + blob[member], 0);
}

function imageReport(delta: Delta, image: DeltaImage): ImageReport {
  const layers = image.manifest.layers.map(({ digest, size }, index): LayerReport => {
    const { encoding, archiveBytes, from } = delta.layerStorage(image, index);
    const ratio = encoding === "baseline_only" ? undefined : archiveBytes / (size || 1);
    return {
      digest,
      encoding,
      target_size: size,
      archive_size: archiveBytes,
      saved_bytes: size - archiveBytes,
      patch_from: from[0] ?? "",
      ratio,
    };
  });

  return {
    name: image.name,
    target: {
      manifest_digest: image.digest,
      manifest_size: image.manifestBytes.length,
      media_type: image.manifest.mediaType,
    },
    baseline: {
      manifest_digest: image.baseline.digest,
      media_type: image.baseline.mediaType,
      source_hint: image.baseline.hint,
    },
    signatures: image.carried?.attachments.length ?? 0,
    layer_count: layers.length,
    archive_layer_count: layers.filter(({ encoding }) => encoding !== "baseline_only").length,
    layers,
    waste: oversizedPatches(layers),
    top_savings: topSavings(layers),
    size_histogram: sizeHistogram(layers),
  };
}

function oversizedPatches(layers: readonly LayerReport[]): object[] {
  return layers
    .filter(({ encoding, saved_bytes }) => encoding === "patch" && saved_bytes <= 0)
    .map(({ digest, archive_size, target_size }) => ({
      kind: "patch_oversized",
      digest,
      archive_size,
      target_size,
    }));
}

function topSavings(layers: readonly LayerReport[]): object[] {
  return layers
    .filter(({ saved_bytes }) => saved_bytes > 0)
    .sort((a, b) => b.saved_bytes - a.saved_bytes || (a.digest < b.digest ? -1 : 1))
    .slice(0, TOP_SAVINGS_COUNT)
    .map(({ digest, saved_bytes, target_size }) => ({
      digest,
      saved_bytes,
      saved_ratio: saved_bytes / target_size,
    }));
}

function sizeHistogram(layers: readonly LayerReport[]): ImageReport["size_histogram"] {
  const upperLimits = Object.values(BUCKETS);
  const counts = upperLimits.map((upper, index) => {
    const lower = upperLimits[index - 1] ?? 0;
    return layers.filter(({ target_size }) => lower <= target_size && target_size < upper).length;
  });
  return { buckets: Object.keys(BUCKETS), counts };
}

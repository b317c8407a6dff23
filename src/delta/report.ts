import { GiB, MiB } from "../core/sizes.ts";
import { hasTool } from "../system/exec/tools.ts";
import type { Delta, DeltaImage, Shipping } from "./model.ts";

// What `inspect` says, with diffah's names for both formats.

export interface LayerReport {
  readonly digest: string;
  readonly encoding: Shipping["encoding"];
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
  /** How many of the image's own travel with it. */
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

const BUCKETS = {
  "<1MiB": MiB,
  "1-10MiB": 10 * MiB,
  "10-100MiB": 100 * MiB,
  "100MiB-1GiB": GiB,
  ">=1GiB": Number.POSITIVE_INFINITY,
};

export function reportOn(path: string, delta: Delta): DeltaReport {
  const images = delta.images.map((image) => imageReport(delta, image));
  const documents = delta.images.flatMap(({ digest, manifestBytes, manifest }) => [
    { digest, size: manifestBytes.length },
    manifest.config,
  ]);
  const all = [
    ...documents.map(({ digest, size }) => ({
      digest,
      encoding: "full",
      archive_size: size,
      target_size: size,
    })),
    ...images.flatMap(({ layers }) => layers),
  ];
  const shipped = (encoding: string): typeof all => [
    ...new Map(all.filter((blob) => blob.encoding === encoding).map((blob) => [blob.digest, blob])).values(),
  ];
  const sum = (blobs: typeof all, member: "archive_size" | "target_size"): number =>
    blobs.reduce((total, blob) => total + blob[member], 0);
  const [full, patches] = [shipped("full"), shipped("patch")];
  const saved = sum(patches, "target_size") - sum(patches, "archive_size");
  const hasPatches = patches.length > 0;
  return {
    archive: path,
    format: delta.format,
    ...delta.facts,
    images,
    blobs: {
      total: full.length + patches.length,
      full_count: full.length,
      patch_count: patches.length,
      ...(hasPatches && { full_bytes: sum(full, "archive_size"), patch_bytes: sum(patches, "archive_size") }),
    },
    total_archive_bytes: sum([...full, ...patches], "archive_size"),
    requires_zstd:
      hasPatches || (delta.format === "installer" && images.some((image) => image.archive_layer_count > 0)),
    zstd_available: hasTool("zstd"),
    ...(hasPatches && { patch_savings: { bytes: saved, ratio: saved / sum(patches, "target_size") } }),
  };
}

function imageReport(delta: Delta, image: DeltaImage): ImageReport {
  const layers = image.manifest.layers.map(({ digest, size }, index): LayerReport => {
    const { encoding, archiveBytes, from } = delta.shipping(image, index);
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
  const limits = Object.values(BUCKETS);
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
    waste: layers
      .filter(({ encoding, saved_bytes }) => encoding === "patch" && saved_bytes <= 0)
      .map(({ digest, archive_size, target_size }) => ({
        kind: "patch_oversized",
        digest,
        archive_size,
        target_size,
      })),
    top_savings: layers
      .filter(({ saved_bytes }) => saved_bytes > 0)
      .sort((a, b) => b.saved_bytes - a.saved_bytes || (a.digest < b.digest ? -1 : 1))
      .slice(0, 10)
      .map(({ digest, saved_bytes, target_size }) => ({
        digest,
        saved_bytes,
        saved_ratio: saved_bytes / target_size,
      })),
    size_histogram: {
      buckets: Object.keys(BUCKETS),
      counts: limits.map(
        (limit, index) =>
          layers.filter(({ target_size }) => target_size < limit && target_size >= (limits[index - 1] ?? 0))
            .length,
      ),
    },
  };
}

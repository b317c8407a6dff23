import { InstallerError } from "../core/errors.ts";
import type { Blob } from "../oci/blobs.ts";
import type { ImageDocuments, OciImage } from "../oci/image.ts";
import { type Layer, layersOf } from "../oci/layers.ts";
import type { Scratch } from "../system/files/scratch.ts";
import type { Carried } from "./carried.ts";

export const FORMATS = ["installer", "diffah"] as const;
export type Format = (typeof FORMATS)[number];
export const IMAGE_NAME = /^[a-zA-Z0-9][a-zA-Z0-9_.-]*$/;

/** Hears how much of a job is done, in bytes. */
export type OnProgress = (bytes: number, totalBytes: number) => void;

/** A layer at hand. One from a system's storage may have no known `digest`, which is then empty. */
export type HeldLayer = Layer & Blob & { readonly mediaType: string };

/** What a delta is applied to. */
export interface Baseline {
  /** Of the images that it consists of. */
  readonly digests: readonly string[];
  readonly layers: readonly HeldLayer[];
}

export function heldLayersOf(image: OciImage): HeldLayer[] {
  const layers = layersOf(image);
  return image.manifest.layers.map(({ digest, mediaType }, index) => ({
    ...(layers[index] as Layer),
    digest,
    mediaType,
  }));
}

export const baselineOf = (image: OciImage): Baseline => ({
  digests: [image.digest],
  layers: heldLayersOf(image),
});

export interface Pair {
  readonly name: string;
  readonly baseline: OciImage;
  readonly target: OciImage;
  readonly carried?: Carried;
}

export interface DeltaImage extends ImageDocuments {
  readonly name: string;
  /** The image that the delta was made against. */
  readonly baseline: { readonly digest: string; readonly mediaType: string; readonly hint?: string };
  readonly carried?: Carried;
}

export interface Shipping {
  readonly encoding: "full" | "patch" | "baseline_only";
  readonly archiveBytes: number;
  /** The baseline's layers that it draws on. */
  readonly from: readonly string[];
}

export interface Delta {
  readonly format: Format;
  /** What `inspect` says of the whole. */
  readonly facts: Readonly<Record<string, string | number>>;
  readonly images: readonly DeltaImage[];
  /** What a signature in diffah's manner is made over. */
  readonly signedBytes?: Buffer;
  shipping(image: DeltaImage, index: number): Shipping;
  /** About how much scratch space rebuilding these layers takes. */
  scratchBytes(image: DeltaImage, indexes: readonly number[]): number;
  /** Throws what `rebuild` would, and keeps nothing. */
  check(image: DeltaImage, baseline: Baseline, onProgress: OnProgress): Promise<void>;
  /** Those layers of the image, in that order: the baseline's own, or new files in `scratch`. */
  rebuild(
    image: DeltaImage,
    indexes: readonly number[],
    job: { baseline: Baseline; scratch: Scratch; onProgress: OnProgress },
  ): Promise<HeldLayer[]>;
}

export const allLayers = ({ manifest }: ImageDocuments): number[] => [...manifest.layers.keys()];

export function damaged(why: string): InstallerError {
  return new InstallerError("content", `the delta is damaged: ${why}`);
}

export function wrongBaseline({ baseline }: DeltaImage, given: Baseline, lacks: string): InstallerError {
  const hint = given.digests.includes(baseline.digest)
    ? undefined
    : `the delta was made against ${baseline.digest}, and this is ${given.digests.join(" and ") || "no image"}`;
  return new InstallerError("content", `the baseline lacks ${lacks}`, { hint });
}

/** A few of many names. */
export function someOf(names: readonly string[]): string {
  return names.slice(0, 3).join(", ") + (names.length > 3 ? ` and ${names.length - 3} more` : "");
}

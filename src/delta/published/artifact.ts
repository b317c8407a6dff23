// A published delta is an OCI artifact whose subject is the new image. It has a patch for each changed layer, so
// that a machine fetches only those that it needs and can apply. docs/delta-format.md specifies it.

import { memberAt, parseJsonObject, textOf } from "../../core/json.ts";
import { formatBytes, MiB } from "../../core/sizes.ts";
import { blobOfBytes } from "../../oci/blobs.ts";
import { type ImageDocuments, type OciImage, readVerified } from "../../oci/image.ts";
import {
  DELTA_ARTIFACT_TYPE,
  type Descriptor,
  MAX_LAYERS,
  MEDIA_TYPES,
  toDescriptor,
} from "../../oci/manifest.ts";
import { digestIn, listIn, sizeIn } from "../documents.ts";
import { damaged } from "../model.ts";

const PATCH_TYPE = "application/vnd.installer.delta.patch.v1";
const ANNOTATIONS = {
  baseline: "dev.installer.delta.baseline",
  layer: "dev.installer.delta.layer",
  sources: "dev.installer.delta.sources",
  scratch: "dev.installer.delta.scratch",
} as const;
/** What the distribution spec asks registries to accept. */
const MAX_MANIFEST_BYTES = 4 * MiB;

/** An artifact must have a config, and this one has nothing to say. */
export const EMPTY_CONFIG = blobOfBytes(Buffer.from("{}"));

/** A patch, as its delta's manifest describes it. */
export interface Patch {
  readonly blob: Descriptor;
  /** The manifest digest of the image that the delta was made against. */
  readonly baseline: string;
  /** The diff ID of the layer that the patch makes. */
  readonly diffId: string;
  /** The diff IDs of the layers that it needs. */
  readonly sources: readonly string[];
  /** The most disk space that applying it takes, with the result and without the patch itself. */
  readonly scratchBytes: number;
}

export function patchDescriptor({ digest, size }: Pick<Descriptor, "digest" | "size">): Descriptor {
  return { mediaType: PATCH_TYPE, digest, size };
}

/** The manifest has no date, so that the same delta always has the same digest. */
export function encodeArtifact(target: ImageDocuments, baseline: string, patches: readonly Patch[]): Buffer {
  const layers = patches.map(({ blob, diffId, sources, scratchBytes }) => ({
    ...blob,
    annotations: {
      [ANNOTATIONS.layer]: diffId,
      [ANNOTATIONS.sources]: sources.join(","),
      [ANNOTATIONS.scratch]: String(scratchBytes),
    },
  }));
  const manifest = {
    schemaVersion: 2,
    mediaType: MEDIA_TYPES.manifest,
    artifactType: DELTA_ARTIFACT_TYPE,
    // Some registries and tools list a referrer under its config's type, whatever its artifactType says.
    config: { mediaType: DELTA_ARTIFACT_TYPE, digest: EMPTY_CONFIG.digest, size: EMPTY_CONFIG.size },
    layers,
    subject: {
      mediaType: target.manifest.mediaType,
      digest: target.digest,
      size: target.manifestBytes.length,
    },
    annotations: { [ANNOTATIONS.baseline]: baseline },
  };
  return Buffer.from(JSON.stringify(manifest));
}

/** The deltas that are attached to an image. None of their manifests is fetched. */
export async function listDeltas({ store, digest }: OciImage): Promise<Descriptor[]> {
  return (await store.referrers?.(digest, DELTA_ARTIFACT_TYPE)) ?? [];
}

/** The baseline that a list of referrers gives for a delta. Some lists leave the annotations out. */
export function listedBaselineOf({ annotations }: Descriptor): string | undefined {
  const baseline = annotations?.[ANNOTATIONS.baseline];
  return typeof baseline === "string" ? baseline : undefined;
}

/** Fetches and checks the manifest of one of an image's deltas. */
export async function readPatches({ store, digest }: OciImage, delta: Descriptor): Promise<Patch[]> {
  if (delta.size > MAX_MANIFEST_BYTES) {
    throw damaged(`its manifest is larger than ${formatBytes(MAX_MANIFEST_BYTES)}`);
  }
  const bytes = await readVerified(store.manifest(delta), delta, "its manifest");
  const manifest = parseJsonObject(bytes.toString());
  if (memberAt(manifest, "subject.digest") !== digest) {
    throw damaged("it is attached to another image");
  }
  const layers = listIn(manifest.layers);
  if (layers.length === 0 || layers.length > MAX_LAYERS) {
    throw damaged(`it has ${layers.length} patches`);
  }

  const listed = listedBaselineOf(toDescriptor({ ...delta, annotations: manifest.annotations }, "the delta"));
  const baseline = digestIn(listed, "its baseline");
  return layers.map((layer) => {
    const { annotations = {}, ...blob } = toDescriptor(layer, "the delta");
    const sources = textOf(annotations[ANNOTATIONS.sources] ?? "")
      .split(",")
      .filter(Boolean);
    return {
      blob,
      baseline,
      diffId: digestIn(annotations[ANNOTATIONS.layer], "a patch's layer"),
      sources: sources.map((source) => digestIn(source, "a patch's source")),
      scratchBytes: sizeIn(Number(annotations[ANNOTATIONS.scratch]), "a patch's scratch space"),
    };
  });
}

// Reads and validates the JSON values and image documents that both delta formats have. Digests and image
// names are used in paths, so each is checked.

import { blobPath } from "../oci/digest.ts";
import { type ImageDocuments, readVerified } from "../oci/image.ts";
import { parseConfig, parseManifest } from "../oci/manifest.ts";
import { DIGEST } from "../oci/reference.ts";
import type { Archive } from "./archive.ts";
import { damaged, IMAGE_NAME } from "./model.ts";

export const listIn = (value: unknown): unknown[] => (Array.isArray(value) ? value : []);

export function digestIn(value: unknown, what: string): string {
  if (typeof value === "string" && DIGEST.test(value)) {
    return value;
  }
  throw damaged(`${what} is not a digest`);
}

export function sizeIn(value: unknown, what: string, maxBytes = Number.MAX_SAFE_INTEGER): number {
  if (typeof value === "number" && Number.isSafeInteger(value) && value >= 0 && value <= maxBytes) {
    return value;
  }
  throw damaged(`${what} is not a size${maxBytes < Number.MAX_SAFE_INTEGER ? ` up to ${maxBytes}` : ""}`);
}

export function checkNames(names: readonly unknown[]): void {
  if (names.length === 0) {
    throw damaged("it lists no image");
  }
  const isValid = (name: unknown): boolean => typeof name === "string" && IMAGE_NAME.test(name);
  if (!names.every(isValid) || new Set(names).size < names.length) {
    throw damaged("an image's name is malformed, or is used twice");
  }
}

export async function readDocuments(archive: Archive, digest: string): Promise<ImageDocuments> {
  const manifestBytes = await readVerified(
    archive.readDocument(blobPath(digest)),
    { digest },
    "the manifest",
  );
  const manifest = parseManifest(manifestBytes);
  if ("manifests" in manifest) {
    throw damaged("an image is an index");
  }

  const configBytes = await readVerified(
    archive.readDocument(blobPath(manifest.config.digest)),
    manifest.config,
    "the config",
  );
  const config = parseConfig(configBytes);
  if (config.diffIds.length !== manifest.layers.length) {
    throw damaged("an image's config lists other layers than its manifest");
  }
  return { digest, manifest, manifestBytes, config, configBytes };
}

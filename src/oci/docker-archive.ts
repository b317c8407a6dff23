// Reads the archives that `docker save` writes.

import { createHash } from "node:crypto";
import { compressionOf } from "../archive/compression.ts";
import { collectDocument, malformed } from "../core/documents.ts";
import { isObject } from "../core/json.ts";
import { digestOf } from "./digest.ts";
import type { FileSet } from "./file-sets.ts";
import { type ImageStore, notOneImage } from "./image.ts";
import { type Descriptor, MEDIA_TYPES, parseConfig, parseJson } from "./manifest.ts";
import { isSameImageName } from "./reference.ts";

/** An entry of the archive's manifest.json. `config` and `layers` are names of files in the archive. */
interface SavedImage {
  readonly config: string;
  readonly layers: readonly string[];
  readonly tags: readonly string[];
}

/**
 * The archive holds no registry manifest, so one is built here. It matches skopeo's and podman's byte for
 * byte, even in labelling every layer as gzip, so that all three agree on the image's digest.
 */
export async function dockerArchiveStore(files: FileSet, tag: string | undefined): Promise<ImageStore> {
  const saved = await chooseImage(files, tag);
  const configBytes = await collectDocument(files.read(saved.config), "the config");
  const { diffIds } = parseConfig(configBytes);
  if (diffIds.length !== saved.layers.length) {
    throw malformed("manifest.json", "its layers are not those of the config");
  }

  const fileNames = new Map<string, string>();
  const describe = async (mediaType: string, name: string, digest: string): Promise<Descriptor> => {
    fileNames.set(digest, name);
    return { mediaType, size: await files.size(name), digest };
  };
  const config = await describe(
    "application/vnd.docker.container.image.v1+json",
    saved.config,
    digestOf(configBytes),
  );
  const layers: Descriptor[] = [];
  for (const [index, name] of saved.layers.entries()) {
    const digest = (await digestIfCompressed(files, name)) ?? diffIds[index] ?? "";
    layers.push(await describe("application/vnd.docker.image.rootfs.diff.tar.gzip", name, digest));
  }
  const manifest = { schemaVersion: 2, mediaType: MEDIA_TYPES.dockerManifest, config, layers };

  const fileOf = ({ digest }: Descriptor): string => fileNames.get(digest) ?? digest;
  const blob = (descriptor: Descriptor): AsyncIterable<Buffer> => files.read(fileOf(descriptor));
  return {
    path: files.path,
    topManifest: async () => Buffer.from(JSON.stringify(manifest)),
    manifest: blob,
    blob,
    blobSize: (descriptor) => files.size(fileOf(descriptor)),
  };
}

async function chooseImage(files: FileSet, tag: string | undefined): Promise<SavedImage> {
  const bytes = await collectDocument(files.read("manifest.json"), "manifest.json");
  const list = parseJson(bytes, "manifest.json");
  if (!Array.isArray(list)) {
    throw malformed("manifest.json", "it is not a list");
  }
  const images = list.map(toSavedImage);

  const matches = tag === undefined ? images : imagesNamed(images, tag);
  if (matches[0] && matches.length === 1) {
    return matches[0];
  }
  const allTags = images.flatMap(({ tags }) => tags);
  throw notOneImage(tag, matches.length, allTags);
}

/** `@N` is the Nth image, from 0. Where no whole name fits, its end will do, so that `os:1` finds `localhost/os:1`. */
function imagesNamed(images: readonly SavedImage[], wanted: string): SavedImage[] {
  if (/^@\d+$/.test(wanted)) {
    return images.filter((_, index) => index === Number(wanted.slice(1)));
  }
  const exact = images.filter(({ tags }) => tags.some((name) => isSameImageName(name, wanted)));
  const endsAlike = (name: string): boolean =>
    [wanted, `${wanted}:latest`].some((end) => `/${name}`.endsWith(`/${end}`));
  return exact.length > 0 ? exact : images.filter(({ tags }) => tags.some(endsAlike));
}

function toSavedImage(item: unknown): SavedImage {
  if (!isObject(item) || typeof item.Config !== "string" || !isStringList(item.Layers)) {
    throw malformed("manifest.json", "an image has no Config or no Layers");
  }
  return { config: item.Config, layers: item.Layers, tags: isStringList(item.RepoTags) ? item.RepoTags : [] };
}

function isStringList(value: unknown): value is string[] {
  return Array.isArray(value) && value.every((item) => typeof item === "string");
}

/** Hashes a compressed layer. Returns undefined for an uncompressed one, whose digest is in the config. */
async function digestIfCompressed(files: FileSet, name: string): Promise<string | undefined> {
  const hash = createHash("sha256");
  let compressed = false;
  for await (const chunk of files.read(name)) {
    compressed ||= compressionOf(chunk) !== undefined;
    if (!compressed) {
      break;
    }
    hash.update(chunk);
  }
  return compressed ? `sha256:${hash.digest("hex")}` : undefined;
}

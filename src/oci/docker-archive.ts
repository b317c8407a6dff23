import { createHash } from "node:crypto";
import { compressionOf } from "../archive/compression.ts";
import { collectDocument, malformed } from "../core/documents.ts";
import { isObject } from "../core/json.ts";
import { digestOf } from "./digest.ts";
import type { FileSet } from "./file-sets.ts";
import { type ImageStore, notOneImage } from "./image.ts";
import { type Descriptor, MEDIA_TYPES, parseConfig, parseJson } from "./manifest.ts";

interface SavedImage {
  readonly config: string;
  readonly layers: readonly string[];
  readonly tags: readonly string[];
}

/**
 * `docker save` keeps no manifest, so one is made. It is byte for byte the one that skopeo and
 * podman make, which calls every layer gzip, so that all agree on the image's digest.
 */
export async function dockerArchiveStore(files: FileSet, tag: string | undefined): Promise<ImageStore> {
  const saved = await chooseImage(files, tag);
  const configBytes = await collectDocument(files.read(saved.config), "the config");
  const { diffIds } = parseConfig(configBytes);
  if (diffIds.length !== saved.layers.length) {
    throw malformed("manifest.json", "its layers are not those of the config");
  }

  const names = new Map<string, string>();
  const describe = async (mediaType: string, name: string, digest: string): Promise<Descriptor> => {
    names.set(digest, name);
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
  const blob = ({ digest }: Descriptor): AsyncIterable<Buffer> => files.read(names.get(digest) ?? digest);
  return {
    top: async () => Buffer.from(JSON.stringify(manifest)),
    manifest: blob,
    blob,
    blobSize: ({ digest }) => files.size(names.get(digest) ?? digest),
  };
}

async function chooseImage(files: FileSet, tag: string | undefined): Promise<SavedImage> {
  const list = parseJson(
    await collectDocument(files.read("manifest.json"), "manifest.json"),
    "manifest.json",
  );
  if (!Array.isArray(list)) {
    throw malformed("manifest.json", "it is not a list");
  }
  const isTexts = (value: unknown): value is string[] =>
    Array.isArray(value) && value.every((item) => typeof item === "string");
  const images = list.map((item: unknown): SavedImage => {
    if (!isObject(item) || typeof item.Config !== "string" || !isTexts(item.Layers)) {
      throw malformed("manifest.json", "an image has no Config or no Layers");
    }
    return { config: item.Config, layers: item.Layers, tags: isTexts(item.RepoTags) ? item.RepoTags : [] };
  });
  const named = images.filter(
    ({ tags }) => tag === undefined || tags.some((name) => `/${name}`.endsWith(`/${tag}`)),
  );
  if (named[0] && named.length === 1) {
    return named[0];
  }
  throw notOneImage(
    tag,
    named.length,
    images.flatMap(({ tags }) => tags),
  );
}

/** A plain layer's digest is in the config; a compressed one has to be read for it. */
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

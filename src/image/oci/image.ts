import { InstallerError } from "../../core/errors.ts";
import { allSettledOrThrow } from "../../core/wait.ts";
import { HOST_ARCHITECTURE } from "../architecture.ts";
import { DigestCheck, digestOf, sizeMismatch } from "./digest.ts";
import {
  type Config,
  collectDocument,
  type Descriptor,
  type Index,
  type Manifest,
  malformed,
  parseConfig,
  parseManifest,
} from "./manifest.ts";

/** Where an image is read from: a registry, a folder or an archive. Nothing that it gives is trusted. */
export interface ImageStore {
  /** The manifest or index that the reference names. */
  top(): Promise<Buffer>;
  manifest(descriptor: Descriptor): AsyncIterable<Buffer>;
  blob(descriptor: Descriptor, signal?: AbortSignal): AsyncIterable<Buffer>;
  /** Throws if the blob is missing; undefined where its size cannot be learnt cheaply. */
  blobSize(descriptor: Descriptor): Promise<number | undefined>;
}

/** One platform's image, with its manifest and config checked against their digests. */
export interface OciImage {
  readonly store: ImageStore;
  readonly digest: string;
  readonly manifest: Manifest;
  readonly manifestBytes: Buffer;
  readonly config: Config;
  readonly configBytes: Buffer;
}

const MAX_INDEX_DEPTH = 8;

export async function readImage(store: ImageStore): Promise<OciImage> {
  let manifestBytes = await store.top();
  let manifest = parseManifest(manifestBytes);
  for (let depth = 0; "manifests" in manifest; depth++) {
    if (depth === MAX_INDEX_DEPTH)
      throw malformed("the index", `indexes nest more than ${MAX_INDEX_DEPTH} deep`);
    const chosen = choosePlatform(manifest);
    manifestBytes = await readVerified(store.manifest(chosen), chosen, "the manifest");
    manifest = parseManifest(manifestBytes);
  }
  const configBytes = await readVerified(store.blob(manifest.config), manifest.config, "the config");
  const config = parseConfig(configBytes);
  if (config.diffIds.length !== manifest.layers.length) {
    throw malformed(
      "the image",
      `its manifest has ${manifest.layers.length} layers, and its config ${config.diffIds.length}`,
    );
  }
  return { store, digest: digestOf(manifestBytes), manifest, manifestBytes, config, configBytes };
}

/** Checks that every layer is there and as long as the manifest says, without reading any. */
export async function checkLayersPresent({ store, manifest }: OciImage): Promise<void> {
  await allSettledOrThrow(
    manifest.layers.map(async (layer) => {
      const size = (await store.blobSize(layer)) ?? layer.size;
      if (size !== layer.size) throw sizeMismatch(layer.digest, layer.size, size);
    }),
  );
}

export async function readVerified(
  chunks: AsyncIterable<Buffer>,
  expected: { digest: string; size?: number },
  what: string,
): Promise<Buffer> {
  const bytes = await collectDocument(chunks, what);
  new DigestCheck(expected).update(bytes).finish(what);
  return bytes;
}

function choosePlatform({ manifests }: Index): Descriptor {
  const ours = manifests.filter(
    ({ platform }) => platform?.os === "linux" && platform.architecture === HOST_ARCHITECTURE,
  );
  // The variant that every processor of this architecture runs.
  const baseline = ours.find(({ platform }) => [undefined, "v1", "v8"].includes(platform?.variant));
  const chosen = baseline ?? ours[0] ?? manifests.find(({ platform }) => platform === undefined);
  if (chosen) return chosen;
  const offered = new Set(
    manifests.slice(0, 50).map(({ platform }) => `${platform?.os}/${platform?.architecture}`),
  );
  throw new InstallerError(
    "content",
    `there is no image for linux/${HOST_ARCHITECTURE}; there is ${[...offered].join(", ") || "none"}`,
  );
}

/** For a layout or an archive in which `tag` picked `count` images. */
export function notOneImage(
  tag: string | undefined,
  count: number,
  tags: readonly unknown[],
): InstallerError {
  const known = tags.filter((name) => typeof name === "string").slice(0, 20);
  const problem = `it has ${count === 0 ? "no image" : `${count} images`}${tag === undefined ? "" : ` tagged "${tag}"`}`;
  return new InstallerError("content", problem, {
    hint: known.length > 0 ? `add one of its tags after a colon: ${known.join(", ")}` : undefined,
  });
}

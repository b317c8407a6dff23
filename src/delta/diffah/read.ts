import { rmSync } from "node:fs";
import { json } from "@sigstore/core";
import { InstallerError, locateError } from "../../core/errors.ts";
import { isObject, memberAt, objectIn } from "../../core/json.ts";
import { type Blob, checkedChunks, writeChunks } from "../../oci/blobs.ts";
import { blobPath } from "../../oci/digest.ts";
import type { Descriptor } from "../../oci/manifest.ts";
import type { Host } from "../../system/exec/host.ts";
import { Scratch } from "../../system/files/scratch.ts";
import { type Archive, SIDECAR } from "../archive.ts";
import { decodeCarried } from "../carried.ts";
import { checkNames, digestIn, readDocuments, sizeIn } from "../documents.ts";
import {
  type Baseline,
  type Delta,
  type DeltaImage,
  damaged,
  type HeldLayer,
  someOf,
  wrongBaseline,
} from "../model.ts";
import { unzstd } from "../zstd.ts";

interface Shipped {
  readonly size: number;
  readonly archiveSize: number;
  /** For a patch. */
  readonly from?: string;
}

/** Our addition to the archive, which diffah passes over. */
export const signaturesPath = (name: string): string => `signatures/${name}.json`;

export async function readDiffah(host: Host, archive: Archive): Promise<Delta> {
  const sidecar = objectIn((await archive.document(SIDECAR)).toString());
  const { version, feature, platform, images: listed } = sidecar;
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
  if (typeof platform !== "string" || platform === "" || !isObject(sidecar.blobs) || !Array.isArray(listed)) {
    throw damaged(`${SIDECAR} lacks its platform, blobs or images`);
  }
  const blobs = new Map(
    Object.entries(sidecar.blobs).map(([digest, entry]) => [
      digestIn(digest, "a blob's name"),
      toShipped(archive, digest, entry),
    ]),
  );
  checkNames(listed.map((image) => memberAt(image, "name")));
  const images: DeltaImage[] = [];
  for (const record of listed) {
    const [name, hint] = [String(memberAt(record, "name")), memberAt(record, "baseline.source_hint")];
    const digest = digestIn(memberAt(record, "target.manifest_digest"), "a target's manifest");
    if (!blobs.has(digest)) {
      throw damaged(`the manifest of ${name} is not among its blobs`);
    }
    images.push({
      ...(await readDocuments(archive, digest)),
      name,
      baseline: {
        digest: digestIn(memberAt(record, "baseline.manifest_digest"), "a baseline's manifest"),
        mediaType: String(memberAt(record, "baseline.media_type") ?? ""),
        hint: typeof hint === "string" ? hint : undefined,
      },
      carried: archive.has(signaturesPath(name))
        ? decodeCarried(await archive.document(signaturesPath(name)), digest)
        : undefined,
    });
  }
  const texts = ["tool", "tool_version", "created_at"].map((key) => [key, String(sidecar[key] ?? "")]);
  const decoder = new Decoder(host, archive, blobs);
  return {
    format: "diffah",
    facts: { version, feature, ...Object.fromEntries(texts), platform },
    images,
    signedBytes: Buffer.from(json.canonicalize(sidecar)),
    shipping({ manifest }, index) {
      const shipped = blobs.get(manifest.layers[index]?.digest ?? "");
      if (!shipped) {
        return { encoding: "baseline_only", archiveBytes: 0, from: [] };
      }
      return {
        encoding: shipped.from ? "patch" : "full",
        archiveBytes: shipped.archiveSize,
        from: shipped.from ? [shipped.from] : [],
      };
    },
    scratchBytes: ({ manifest }, indexes) =>
      Math.max(0, ...indexes.map((index) => manifest.layers[index]?.size ?? 0)),
    check: (image, baseline, onProgress) =>
      host.withCleanupScope(async () => {
        const scratch = new Scratch(host);
        const layers = image.manifest.layers.filter(({ digest }) => blobs.has(digest));
        decoder.checkBaseline(image, image.manifest.layers, baseline);
        const meter = meterFor(layers, onProgress);
        for (const layer of layers) {
          for await (const chunk of decoder.decode(layer, baseline, scratch)) {
            meter(chunk);
          }
        }
      }),
    async rebuild(image, indexes, { baseline, scratch, onProgress }) {
      const wanted = indexes.map((index) => image.manifest.layers[index] as Descriptor);
      decoder.checkBaseline(image, wanted, baseline);
      const made = new Map<string, Blob>(baseline.layers.map((layer) => [layer.digest, layer]));
      const needed = [
        ...new Map(
          wanted.filter(({ digest }) => !made.has(digest)).map((layer) => [layer.digest, layer]),
        ).values(),
      ];
      const meter = meterFor(needed, onProgress);
      async function* metered(layer: Descriptor): AsyncGenerator<Buffer> {
        for await (const chunk of decoder.decode(layer, baseline, scratch)) {
          yield meter(chunk);
        }
      }
      for (const layer of needed) {
        made.set(layer.digest, {
          ...(await writeChunks(scratch.newPath(), metered(layer))),
          digest: layer.digest,
        });
      }
      return wanted.map(
        ({ digest, mediaType }, position): HeldLayer => ({
          ...(made.get(digest) as Blob),
          mediaType,
          diffId: image.config.diffIds[indexes[position] ?? 0] ?? "",
        }),
      );
    },
  };
}

function meterFor(
  layers: readonly Descriptor[],
  onProgress: (bytes: number, total: number) => void,
): (chunk: Buffer) => Buffer {
  const total = layers.reduce((sum, { size }) => sum + size, 0);
  let done = 0;
  return (chunk) => {
    done += chunk.length;
    onProgress(done, total);
    return chunk;
  };
}

function toShipped(archive: Archive, digest: string, entry: unknown): Shipped {
  const field = (name: string): unknown => memberAt(entry, name) || undefined;
  const [size, archiveSize] = [
    sizeIn(memberAt(entry, "size"), `the size of ${digest}`),
    sizeIn(memberAt(entry, "archive_size"), `the archive_size of ${digest}`),
  ];
  const isFull =
    field("encoding") === "full" && !field("codec") && !field("patch_from_digest") && archiveSize === size;
  const isPatch =
    field("encoding") === "patch" && field("codec") === "zstd-patch" && archiveSize > 0 && archiveSize < size;
  if (!isFull && !isPatch) {
    throw damaged(`${digest} is described as neither a full blob nor a zstd patch`);
  }
  if (archive.size(blobPath(digest)) !== archiveSize) {
    throw damaged(`${digest} does not have its stated ${archiveSize} bytes`);
  }
  return {
    size,
    archiveSize,
    from: isPatch ? digestIn(field("patch_from_digest"), `the source of ${digest}`) : undefined,
  };
}

class Decoder {
  readonly #host: Host;
  readonly #archive: Archive;
  readonly #blobs: ReadonlyMap<string, Shipped>;

  constructor(host: Host, archive: Archive, blobs: ReadonlyMap<string, Shipped>) {
    this.#host = host;
    this.#archive = archive;
    this.#blobs = blobs;
  }

  /** Another image than the one it was made against will do, if the delta takes something from it and all of that is there. */
  checkBaseline(image: DeltaImage, layers: readonly Descriptor[], baseline: Baseline): void {
    const has = (digest: string): boolean => baseline.layers.some((layer) => layer.digest === digest);
    const needs = ({ digest }: Descriptor): string[] =>
      this.#blobs.has(digest) && !has(digest) ? [this.#blobs.get(digest)?.from ?? []].flat() : [digest];
    const lacking = [...new Set(layers.flatMap(needs))].filter((digest) => !has(digest));
    if (lacking.length > 0) {
      throw wrongBaseline(image, baseline, `the layer${lacking.length > 1 ? "s" : ""} ${someOf(lacking)}`);
    }
    if (
      !baseline.digests.includes(image.baseline.digest) &&
      image.manifest.layers.flatMap(needs).length === 0
    ) {
      throw wrongBaseline(
        image,
        baseline,
        `the manifest ${image.baseline.digest}, and shares no layer with the new image`,
      );
    }
  }

  async *decode(layer: Descriptor, baseline: Baseline, scratch: Scratch): AsyncGenerator<Buffer> {
    const { signal } = this.#host;
    const stored = (): AsyncIterable<Buffer> => this.#archive.read(blobPath(layer.digest));
    const source = baseline.layers.find(({ digest }) => digest === this.#blobs.get(layer.digest)?.from);
    const reference = scratch.newPath();
    try {
      if (source) {
        await writeChunks(reference, checkedChunks(source, signal));
      }
      yield* checkedChunks(
        { ...layer, read: source ? () => unzstd(this.#host, stored(), layer.size, reference) : stored },
        signal,
      );
    } catch (error) {
      throw locateError(`the layer ${layer.digest}`, error);
    } finally {
      rmSync(reference, { force: true });
    }
  }
}

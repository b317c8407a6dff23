import { createReadStream, rmSync, statSync } from "node:fs";
import { json } from "@sigstore/core";
import { version } from "../../../package.json";
import { InstallerError } from "../../core/errors.ts";
import { GiB, MiB } from "../../core/sizes.ts";
import { type Blob, blobOfBytes, checkedChunks, writeChunks } from "../../oci/blobs.ts";
import { blobPath } from "../../oci/digest.ts";
import { archiveOf } from "../../oci/export.ts";
import { readLayers } from "../../oci/layers.ts";
import type { Host } from "../../system/exec/host.ts";
import { LONG_TIMEOUT } from "../../system/exec/run.ts";
import type { Scratch } from "../../system/files/scratch.ts";
import { fileArtifact } from "../../trust/artifact.ts";
import { SIDECAR } from "../archive.ts";
import { encodeCarried } from "../carried.ts";
import type { Creation } from "../creation.ts";
import { type HeldLayer, heldLayersOf, type OnProgress, type Pair } from "../model.ts";
import { cutLayer, keyOf, sizeOfKey } from "../native/pieces.ts";
import { ZSTD_ENV } from "../zstd.ts";
import { signaturesPath } from "./read.ts";

const CANDIDATES = 3;
/** zstd's largest window. */
const LARGEST_PATCHED = 2 * GiB - MiB;

interface Entry {
  readonly size: number;
  readonly mediaType: string;
  readonly stored: Blob;
  readonly from?: string;
}

/** Makes a delta that diffah can apply: each new blob whole, or as a patch against one old blob. */
export class DiffahCreation implements Creation {
  /** What its signature is made over, once `archive` has begun. */
  signedBytes = Buffer.alloc(0);
  readonly #host: Host;
  readonly #pairs: readonly Pair[];
  readonly #scratch: Scratch;
  readonly #shipped = new Map<string, { layer: HeldLayer; pairs: Set<Pair> }>();
  readonly #files = new Map<string, { blob: Blob; path: string; keys: ReadonlySet<string> }>();
  readonly #entries = new Map<string, Entry>();

  constructor(host: Host, pairs: readonly Pair[], scratch: Scratch) {
    this.#host = host;
    this.#pairs = pairs;
    this.#scratch = scratch;
    if (new Set(pairs.map(platformOf)).size > 1) {
      throw new InstallerError("usage", "diffah's format holds images of one platform only");
    }
    for (const pair of pairs) {
      for (const layer of heldLayersOf(pair.target).filter(
        ({ digest }) => !pair.baseline.manifest.layers.some((old) => old.digest === digest),
      )) {
        this.#shipped.set(layer.digest, {
          layer,
          pairs: new Set([...(this.#shipped.get(layer.digest)?.pairs ?? []), pair]),
        });
      }
    }
  }

  /** One that several images need can be patched only against a blob that all of their baselines have. */
  #sourcesFor(pairs: ReadonlySet<Pair>): HeldLayer[] {
    const [first = [], ...others] = [...pairs].map(({ baseline }) => heldLayersOf(baseline));
    return first.filter(
      ({ digest, size }) =>
        size <= LARGEST_PATCHED && others.every((layers) => layers.some((layer) => layer.digest === digest)),
    );
  }

  async read(onProgress: OnProgress): Promise<void> {
    const all = [...this.#shipped.values()].flatMap(({ layer, pairs }) => [
      layer,
      ...this.#sourcesFor(pairs),
    ]);
    const layers = [...new Map(all.map((layer) => [layer.digest, layer])).values()];
    const total = layers.reduce((sum, { size }) => sum + size, 0);
    let done = 0;
    for (const layer of layers) {
      const path = this.#scratch.newPath();
      const blob = await writeChunks(path, checkedChunks(layer, this.#host.signal));
      const keys = new Set<string>();
      await readLayers(this.#host, [{ ...blob, diffId: layer.diffId, path }], (source) =>
        cutLayer(source, { piece: (bytes) => void keys.add(keyOf(bytes)) }),
      );
      this.#files.set(layer.digest, { blob, path, keys });
      done += layer.size;
      onProgress(done, total);
    }
  }

  async compress(level: number, onProgress: OnProgress): Promise<void> {
    const total = [...this.#shipped.values()].reduce((sum, { layer }) => sum + layer.size, 0);
    let done = 0;
    for (const { layer, pairs } of this.#shipped.values()) {
      const { size, mediaType, digest } = layer;
      const own = this.#file(digest);
      let best: Entry = { size, mediaType, stored: own.blob };
      for (const source of size <= LARGEST_PATCHED ? this.#closest(layer, this.#sourcesFor(pairs)) : []) {
        const path = this.#scratch.newPath();
        const window =
          Math.max(size, source.size) <= 128 * MiB ? 27 : Math.max(size, source.size) <= GiB ? 30 : 31;
        const patch = [
          "zstd",
          `-${level}`,
          `--long=${window}`,
          `--patch-from=${this.#file(source.digest).path}`,
          own.path,
          "-o",
          path,
          "--force",
          "--quiet",
        ];
        await this.#host.run(patch, { env: ZSTD_ENV, seconds: LONG_TIMEOUT });
        if (statSync(path).size < best.stored.size) {
          best = { size, mediaType, from: source.digest, stored: await blobAt(path, this.#host.signal) };
        } else {
          rmSync(path);
        }
      }
      this.#entries.set(digest, best);
      done += size;
      onProgress(done, total);
    }
  }

  async *archive(): AsyncGenerator<Buffer> {
    const entries = new Map(this.#entries);
    for (const { target } of this.#pairs) {
      entries.set(target.digest, {
        size: target.manifestBytes.length,
        mediaType: target.manifest.mediaType,
        stored: blobOfBytes(target.manifestBytes),
      });
      entries.set(target.manifest.config.digest, {
        ...target.manifest.config,
        stored: blobOfBytes(target.configBytes),
      });
    }
    const sorted = [...entries].sort(([a], [b]) => (a < b ? -1 : 1));
    const seconds = process.env.SOURCE_DATE_EPOCH;
    const sidecar = JSON.stringify(
      {
        version: "v1",
        feature: "bundle",
        tool: "diffah",
        tool_version: `installer-${version}`,
        created_at: new Date(/^\d{1,11}$/.test(seconds ?? "") ? Number(seconds) * 1000 : Date.now())
          .toISOString()
          .replace(/\.\d+Z/, "Z"),
        platform: this.#pairs.map(platformOf)[0],
        blobs: Object.fromEntries(
          sorted.map(([digest, { size, mediaType, stored, from }]) => [
            digest,
            {
              size,
              media_type: mediaType,
              encoding: from ? "patch" : "full",
              codec: from && "zstd-patch",
              patch_from_digest: from,
              archive_size: stored.size,
            },
          ]),
        ),
        images: this.#pairs.map(({ name, baseline, target }) => ({
          name,
          baseline: { manifest_digest: baseline.digest, media_type: baseline.manifest.mediaType },
          target: {
            manifest_digest: target.digest,
            manifest_size: target.manifestBytes.length,
            media_type: target.manifest.mediaType,
          },
        })),
      },
      null,
      2,
    );
    this.signedBytes = Buffer.from(json.canonicalize(JSON.parse(sidecar)));
    const signatures = this.#pairs.flatMap(({ name, carried }) =>
      carried ? [[signaturesPath(name), blobOfBytes(encodeCarried(carried))] as const] : [],
    );
    yield* archiveOf(
      [
        [SIDECAR, blobOfBytes(Buffer.from(sidecar))],
        ...sorted.map(([digest, { stored }]) => [blobPath(digest), stored] as const),
        ...signatures,
      ],
      this.#host.signal,
    );
  }

  #file(digest: string): { blob: Blob; path: string; keys: ReadonlySet<string> } {
    const file = this.#files.get(digest);
    if (!file) {
      throw new Error(`the layer ${digest} was not read`);
    }
    return file;
  }

  /** By the bytes of the files that they share with it, and then by size. Of those that share none, one is tried. */
  #closest(layer: HeldLayer, sources: readonly HeldLayer[]): HeldLayer[] {
    const { keys } = this.#file(layer.digest);
    const scored = [...new Map(sources.map((source) => [source.digest, source])).values()].map((source) => ({
      source,
      shared: [...this.#file(source.digest).keys].reduce(
        (sum, key) => sum + (keys.has(key) ? sizeOfKey(key) : 0),
        0,
      ),
      distance: Math.abs(source.size - layer.size),
    }));
    scored.sort(
      (a, b) =>
        b.shared - a.shared || a.distance - b.distance || (a.source.digest < b.source.digest ? -1 : 1),
    );
    return scored
      .filter(({ shared }, index) => index === 0 || (shared > 0 && index < CANDIDATES))
      .map(({ source }) => source);
  }
}

function platformOf({ target: { config } }: Pair): string {
  return `${config.platform.os ?? "linux"}/${config.platform.architecture ?? "amd64"}`;
}

async function blobAt(path: string, signal: AbortSignal): Promise<Blob> {
  const hex = (await fileArtifact(path, signal).digest("sha256")).toString("hex");
  return { digest: `sha256:${hex}`, size: statSync(path).size, read: () => createReadStream(path) };
}

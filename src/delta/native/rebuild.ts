import { createHash } from "node:crypto";
import { rmSync } from "node:fs";
import { buffer } from "node:stream/consumers";
import { StreamSource } from "../../archive/tar/byte-source.ts";
import { locateError } from "../../core/errors.ts";
import { formatBytes, MiB } from "../../core/sizes.ts";
import { oneAhead } from "../../core/wait.ts";
import { type Blob, writeChunks, writeGzipped } from "../../oci/blobs.ts";
import { blobPath, checkDigest } from "../../oci/digest.ts";
import { readLayers } from "../../oci/layers.ts";
import { MEDIA_TYPES } from "../../oci/manifest.ts";
import type { Host } from "../../system/exec/host.ts";
import { type Range, type Scratch, Spool } from "../../system/files/scratch.ts";
import type { Archive } from "../archive.ts";
import {
  type Baseline,
  type DeltaImage,
  damaged,
  type HeldLayer,
  type OnProgress,
  someOf,
  wrongBaseline,
} from "../model.ts";
import { unzstdExactly } from "../zstd.ts";
import { bytesOf, decodePlan, type Frame, type LayerRecord, type Plan } from "./format.ts";
import { cutLayer, keyOf, sizeOfKey } from "./pieces.ts";

interface Job {
  readonly diffId: string;
  readonly record: LayerRecord;
  readonly parts: readonly { readonly plan: Plan; readonly data: Frame }[];
}

const CHUNK = 2 * MiB;

/** Makes the layers of one image from a delta of ours and whatever baseline has the pieces. */
export class Rebuilding {
  readonly #host: Host;
  readonly #archive: Archive;
  readonly #records: ReadonlyMap<string, LayerRecord>;
  readonly #image: DeltaImage;
  readonly #baseline: Baseline;

  constructor(
    host: Host,
    archive: Archive,
    records: ReadonlyMap<string, LayerRecord>,
    image: DeltaImage,
    baseline: Baseline,
  ) {
    this.#host = host;
    this.#archive = archive;
    this.#records = records;
    this.#image = image;
    this.#baseline = baseline;
  }

  async check(indexes: readonly number[], onProgress: OnProgress): Promise<void> {
    await this.#findPieces(await this.#jobs(indexes), () => {}, onProgress);
  }

  async run(indexes: readonly number[], scratch: Scratch, onProgress: OnProgress): Promise<HeldLayer[]> {
    const jobs = await this.#jobs(indexes);
    const made = new Map<string, HeldLayer>();
    await this.#host.withCleanupScope(async () => {
      const spool = new Spool(this.#host, scratch);
      this.#host.cleanup.defer("remove the baseline's pieces", () => rmSync(spool.path));
      const places = new Map<string, Range>();
      const tarBytes = jobs.reduce((sum, { record }) => sum + record.size, 0);
      await this.#findPieces(
        jobs,
        (key, bytes) => places.set(key, spool.add(bytes)),
        (bytes, total) => onProgress(bytes, total + tarBytes),
      );
      let done = spool.size;
      for (const job of jobs) {
        const tar = this.#tarOf(job, spool, places, scratch, (bytes) => {
          done += bytes;
          onProgress(done, spool.size + tarBytes);
        });
        made.set(
          job.diffId,
          await this.#store(job.diffId, tar, scratch.newPath()).catch((error: unknown) =>
            Promise.reject(locateError(`the layer ${job.diffId}`, error)),
          ),
        );
      }
    });
    return indexes.map((index) => (this.#held(index) ?? made.get(this.#diffId(index))) as HeldLayer);
  }

  #diffId(index: number): string {
    return this.#image.config.diffIds[index] ?? "";
  }

  /** The very blob if the baseline has it, else the same content. */
  #held(index: number): HeldLayer | undefined {
    const same = this.#baseline.layers.filter(({ diffId }) => diffId === this.#diffId(index));
    return same.find(({ digest }) => digest === this.#image.manifest.layers[index]?.digest) ?? same[0];
  }

  async #jobs(indexes: readonly number[]): Promise<Job[]> {
    const needed = [
      ...new Set(indexes.filter((index) => !this.#held(index)).map((index) => this.#diffId(index))),
    ];
    const lacking = needed.filter((diffId) => !this.#records.has(diffId));
    const blobOf = (diffId: string): string =>
      this.#image.manifest.layers[this.#image.config.diffIds.indexOf(diffId)]?.digest ?? diffId;
    if (lacking.length > 0) {
      throw wrongBaseline(
        this.#image,
        this.#baseline,
        `the layer${lacking.length > 1 ? "s" : ""} ${someOf(lacking.map(blobOf))}`,
      );
    }
    const jobs: Job[] = [];
    for (const diffId of needed) {
      const record = this.#records.get(diffId) as LayerRecord;
      const parts = [];
      for await (const [{ data }, text] of oneAhead(record.parts, ({ plan }) => buffer(this.#decode(plan)))) {
        parts.push({ plan: decodePlan(text, data.size), data });
      }
      if (parts.reduce((sum, { plan }) => sum + bytesOf(plan.steps), 0) !== record.size) {
        throw damaged(`the layer ${diffId} does not come to its stated size`);
      }
      jobs.push({ diffId, record, parts });
    }
    return jobs;
  }

  #decode({ digest, size }: Frame, reference?: string): AsyncGenerator<Buffer> {
    return unzstdExactly(this.#host, this.#archive.read(blobPath(digest)), size, reference);
  }

  /** Reads the baseline's layers, the likely ones first, until no piece is missing. */
  async #findPieces(
    jobs: readonly Job[],
    keep: (key: string, bytes: Buffer) => void,
    onProgress: OnProgress,
  ): Promise<void> {
    const plans = jobs.flatMap(({ parts }) => parts.map(({ plan }) => plan));
    const missing = new Set(
      plans.flatMap(({ steps, dictionary }) => [
        ...steps.filter((step) => typeof step === "string"),
        ...dictionary,
      ]),
    );
    const sizes = new Set([...missing].map(sizeOfKey));
    const sources = [...new Set(jobs.flatMap(({ record }) => record.sources))];
    const layers = [...new Map(this.#baseline.layers.map((layer) => [layer.diffId, layer])).values()];
    const total = bytesOf(missing);
    let found = 0;
    const piece = (bytes: Buffer): void => {
      const key = sizes.has(bytes.length) ? keyOf(bytes) : "";
      if (!missing.delete(key)) {
        return;
      }
      keep(key, bytes);
      found += bytes.length;
      onProgress(found, total);
    };
    for (const layer of layers.sort(
      (a, b) => Number(sources.includes(b.diffId)) - Number(sources.includes(a.diffId)),
    )) {
      if (missing.size === 0) {
        return;
      }
      await readLayers(this.#host, [layer], (source) =>
        cutLayer(source, { wants: (size) => sizes.has(size), piece }),
      ).catch((error: unknown) =>
        Promise.reject(locateError(`the baseline's layer ${layer.digest || layer.diffId}`, error)),
      );
    }
    if (missing.size === 0) {
      return;
    }
    const absent = sources.filter((source) => !layers.some(({ diffId }) => diffId === source));
    const where = absent.length > 0 ? `, from the layers with the diff IDs ${someOf(absent)}` : "";
    throw wrongBaseline(
      this.#image,
      this.#baseline,
      `${missing.size} of the files that the delta builds on (${formatBytes(total - found)})${where}`,
    );
  }

  async *#tarOf(
    { diffId, parts }: Job,
    spool: Spool,
    places: ReadonlyMap<string, Range>,
    scratch: Scratch,
    onBytes: (more: number) => void,
  ): AsyncGenerator<Buffer> {
    const [algorithm = ""] = diffId.split(":");
    const hash = createHash(algorithm);
    const placeOf = (key: string): Range => places.get(key) as Range;
    const counted = (bytes: Buffer): Buffer => {
      this.#host.signal.throwIfAborted();
      hash.update(bytes);
      onBytes(bytes.length);
      return bytes;
    };
    for (const { plan, data } of parts) {
      const reference = plan.dictionary.length > 0 ? scratch.newPath() : undefined;
      if (reference) {
        spool.copyTo(reference, plan.dictionary.map(placeOf));
      }
      const decoded = this.#decode(data, reference);
      try {
        // Streamed, since touching fresh memory for a whole part takes longer than decoding it.
        const source = new StreamSource(decoded);
        for (const step of plan.steps) {
          if (typeof step === "number") {
            for (const end = source.position + step; source.position < end; ) {
              yield counted(await source.some(end - source.position));
            }
          } else {
            const { start, size } = placeOf(step);
            for (let done = 0; done < size; done += CHUNK) {
              yield counted(spool.gather([{ start: start + done, size: Math.min(CHUNK, size - done) }]));
            }
          }
        }
        await source.skip(Number.POSITIVE_INFINITY);
      } finally {
        await decoded.return(undefined);
        if (reference) {
          rmSync(reference);
        }
      }
    }
    checkDigest("its rebuilt content", diffId, `${algorithm}:${hash.digest("hex")}`);
  }

  /** A layer that was not compressed stays so, and keeps its digest. */
  async #store(diffId: string, tar: AsyncIterable<Buffer>, path: string): Promise<HeldLayer> {
    const { manifest } = this.#image;
    const plain = manifest.layers.find(({ digest }) => digest === diffId);
    const blob: Blob = plain ? await writeChunks(path, tar) : await writeGzipped(this.#host, path, tar);
    const gzip =
      manifest.mediaType === MEDIA_TYPES.dockerManifest
        ? "application/vnd.docker.image.rootfs.diff.tar.gzip"
        : "application/vnd.oci.image.layer.v1.tar+gzip";
    return { ...blob, diffId, path, mediaType: plain?.mediaType ?? gzip };
  }
}

import { createHash } from "node:crypto";
import { rmSync } from "node:fs";
import { buffer } from "node:stream/consumers";
import { StreamSource } from "../../archive/tar/byte-source.ts";
import { locateError } from "../../core/errors.ts";
import { formatBytes, MiB } from "../../core/sizes.ts";
import { mapWithPrefetch } from "../../core/wait.ts";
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
  missingLayers,
  type OnProgress,
  type ReadableLayer,
  shortList,
  uniqueBy,
  wrongBaseline,
} from "../model.ts";
import { unzstdExactly } from "../zstd.ts";
import {
  bytesOf,
  decodePlan,
  type Frame,
  type LayerRecord,
  type Plan,
  piecesUsedBy,
  scratchBytesOf,
} from "./format.ts";
import { keyOf, type PieceVisitor, sizeOfKey, splitLayer } from "./pieces.ts";

/** A part with its plan decoded. */
interface Part {
  readonly plan: Plan;
  readonly data: Frame;
}

/** A layer to rebuild. */
interface Job {
  readonly diffId: string;
  readonly record: LayerRecord;
  readonly parts: readonly Part[];
}

/** The pieces that the plans need, copied out of the baseline. */
interface FoundPieces {
  readonly spool: Spool;
  /** Where each piece is in the spool, by its key. */
  readonly ranges: Map<string, Range>;
}

const COPY_CHUNK_BYTES = 2 * MiB;
/** An image's plans are all in memory. A file takes about 30 bytes of them. */
const MAX_PLANS_BYTES = 48 * MiB;
/** A piece that they name takes ten times its line in memory. Most files are one piece. */
const MAX_PIECES = 1_000_000;

/**
 * Rebuilds the layers of one image from a delta in the installer's own format. Any baseline that has the
 * pieces will do.
 */
export class NativeRebuilder {
  readonly #host: Host;
  readonly #archive: Pick<Archive, "read">;
  readonly #records: ReadonlyMap<string, LayerRecord>;
  readonly #image: DeltaImage;
  readonly #baseline: Baseline;

  constructor(
    host: Host,
    archive: Pick<Archive, "read">,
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
    await this.#findPieces(await this.#jobsFor(indexes), () => {}, onProgress);
  }

  async rebuild(
    indexes: readonly number[],
    scratch: Scratch,
    onProgress: OnProgress,
    maxScratchBytes = Number.POSITIVE_INFINITY,
  ): Promise<ReadableLayer[]> {
    const jobs = await this.#jobsFor(indexes);
    if (scratchBytesOf(plansOf(jobs)) > maxScratchBytes) {
      throw damaged(`it needs more room than its stated ${formatBytes(maxScratchBytes)}`);
    }
    const tarBytes = jobs.reduce((sum, { record }) => sum + record.size, 0);
    const rebuilt = new Map<string, ReadableLayer>();

    await this.#host.withCleanupScope(async () => {
      const spool = new Spool(this.#host, scratch);
      this.#host.cleanup.defer("remove the baseline's pieces", () => rmSync(spool.path));
      const pieces: FoundPieces = { spool, ranges: new Map() };
      await this.#findPieces(
        jobs,
        (key, bytes) => pieces.ranges.set(key, spool.add(bytes)),
        (foundBytes, pieceBytes) => onProgress(foundBytes, pieceBytes + tarBytes),
      );

      let doneBytes = spool.size;
      const onBytes = (bytes: number): void => {
        doneBytes += bytes;
        onProgress(doneBytes, spool.size + tarBytes);
      };
      for (const job of jobs) {
        const tar = this.#tarOf(job, pieces, scratch, onBytes);
        try {
          rebuilt.set(job.diffId, await this.#store(job.diffId, tar, scratch.newPath()));
        } catch (error) {
          throw locateError(`the layer ${job.diffId}`, error);
        }
      }
    });
    return indexes.map(
      (index) => (this.#fromBaseline(index) ?? rebuilt.get(this.#diffId(index))) as ReadableLayer,
    );
  }

  #diffId(index: number): string {
    return this.#image.config.diffIds[index] ?? "";
  }

  /** Returns the baseline's layer with the same content, preferring one that is also the same blob. */
  #fromBaseline(index: number): ReadableLayer | undefined {
    const sameContent = this.#baseline.layers.filter(({ diffId }) => diffId === this.#diffId(index));
    return (
      sameContent.find(({ digest }) => digest === this.#image.manifest.layers[index]?.digest) ??
      sameContent[0]
    );
  }

  /** Returns a job for each distinct layer at `indexes` that the baseline lacks. */
  async #jobsFor(indexes: readonly number[]): Promise<Job[]> {
    const neededIndexes = indexes.filter((index) => !this.#fromBaseline(index));
    const neededIds = [...new Set(neededIndexes.map((index) => this.#diffId(index)))];

    const notShipped = neededIds.filter((diffId) => !this.#records.has(diffId));
    if (notShipped.length > 0) {
      const { manifest, config } = this.#image;
      const digests = notShipped.map(
        (diffId) => manifest.layers[config.diffIds.indexOf(diffId)]?.digest ?? diffId,
      );
      throw missingLayers(this.#image, this.#baseline, digests);
    }

    const parts = neededIds.flatMap((diffId) => this.#records.get(diffId)?.parts ?? []);
    if (parts.reduce((sum, { plan }) => sum + plan.size, 0) > MAX_PLANS_BYTES) {
      throw damaged(`its plans are larger than ${formatBytes(MAX_PLANS_BYTES)}`);
    }
    let pieceCount = 0;
    const countPiece = (): void => {
      if (++pieceCount > MAX_PIECES) {
        throw damaged(`its plans name more than ${MAX_PIECES} pieces`);
      }
    };
    const jobs: Job[] = [];
    for (const diffId of neededIds) {
      jobs.push(await this.#readJob(diffId, countPiece));
    }
    return jobs;
  }

  async #readJob(diffId: string, onPiece: () => void): Promise<Job> {
    const record = this.#records.get(diffId) as LayerRecord;
    const parts: Part[] = [];
    const plans = mapWithPrefetch(record.parts, ({ plan }) => buffer(this.#decode(plan)));
    for await (const [{ data }, planText] of plans) {
      parts.push({ plan: decodePlan(planText, data.size, onPiece), data });
    }

    const plannedBytes = parts.reduce((sum, { plan }) => sum + bytesOf(plan.steps), 0);
    if (plannedBytes !== record.size) {
      throw damaged(`the layer ${diffId} does not come to its stated size`);
    }
    return { diffId, record, parts };
  }

  #decode({ digest, size }: Frame, reference?: string): AsyncGenerator<Buffer> {
    return unzstdExactly(this.#host, this.#archive.read(blobPath(digest)), size, reference);
  }

  /**
   * Reads the baseline's layers, starting with those that the delta names as sources, until no piece is
   * missing.
   */
  async #findPieces(
    jobs: readonly Job[],
    onFound: (key: string, bytes: Buffer) => void,
    onProgress: OnProgress,
  ): Promise<void> {
    const missing = piecesUsedBy(plansOf(jobs));
    const totalBytes = bytesOf(missing);
    // Only a piece of a wanted size is worth hashing.
    const wantedSizes = new Set([...missing].map(sizeOfKey));
    let foundBytes = 0;
    const visitor: PieceVisitor = {
      wantsSize: (size) => wantedSizes.has(size),
      onPiece(bytes) {
        if (!wantedSizes.has(bytes.length)) {
          return;
        }
        const key = keyOf(bytes);
        if (missing.delete(key)) {
          onFound(key, bytes);
          foundBytes += bytes.length;
          onProgress(foundBytes, totalBytes);
        }
      },
    };

    const sources = new Set(jobs.flatMap(({ record }) => record.sources));
    const layers = uniqueBy(this.#baseline.layers, ({ diffId }) => diffId);
    const sourceLayers = layers.filter(({ diffId }) => sources.has(diffId));
    const otherLayers = layers.filter(({ diffId }) => !sources.has(diffId));
    for (const layer of [...sourceLayers, ...otherLayers]) {
      if (missing.size === 0) {
        break;
      }
      try {
        await readLayers(this.#host, [layer], (source) => splitLayer(source, visitor));
      } catch (error) {
        throw locateError(`the baseline's layer ${layer.digest || layer.diffId}`, error);
      }
    }

    if (missing.size > 0) {
      const absent = [...sources].filter((source) => !layers.some(({ diffId }) => diffId === source));
      const where = absent.length > 0 ? `, from the layers with the diff IDs ${shortList(absent)}` : "";
      throw wrongBaseline(
        this.#image,
        this.#baseline,
        `${missing.size} of the files that the delta builds on (${formatBytes(totalBytes - foundBytes)})${where}`,
      );
    }
  }

  /** Yields a layer's tar, and throws at the end unless the tar has the layer's diff ID. */
  async *#tarOf(
    { diffId, parts }: Job,
    pieces: FoundPieces,
    scratch: Scratch,
    onBytes: (count: number) => void,
  ): AsyncGenerator<Buffer> {
    const [algorithm = ""] = diffId.split(":");
    const hash = createHash(algorithm);
    const tally = (bytes: Buffer): Buffer => {
      this.#host.signal.throwIfAborted();
      hash.update(bytes);
      onBytes(bytes.length);
      return bytes;
    };

    for (const part of parts) {
      yield* this.#partBytes(part, pieces, scratch, tally);
    }
    checkDigest("its rebuilt content", diffId, `${algorithm}:${hash.digest("hex")}`);
  }

  /** Follows one part's plan. Each chunk passes through `tally` before it is yielded. */
  async *#partBytes(
    { plan, data }: Part,
    { spool, ranges }: FoundPieces,
    scratch: Scratch,
    tally: (bytes: Buffer) => Buffer,
  ): AsyncGenerator<Buffer> {
    const rangeOf = (key: string): Range => ranges.get(key) as Range;
    const dictionaryPath = plan.dictionary.length > 0 ? scratch.newPath() : undefined;
    if (dictionaryPath) {
      spool.copyTo(dictionaryPath, plan.dictionary.map(rangeOf));
    }

    // The data is streamed, since touching fresh memory for a whole part takes longer than decoding it.
    const decoded = this.#decode(data, dictionaryPath);
    try {
      const source = new StreamSource(decoded);
      for (const step of plan.steps) {
        if (typeof step === "number") {
          const end = source.position + step;
          while (source.position < end) {
            yield tally(await source.readAvailable(end - source.position));
          }
        } else {
          for (const chunk of readInChunks(spool, rangeOf(step))) {
            yield tally(chunk);
          }
        }
      }
      // Read on to the end, where zstd's exit status and the data's size are checked.
      await source.skip(Number.POSITIVE_INFINITY);
    } finally {
      await decoded.return(undefined);
      if (dictionaryPath) {
        rmSync(dictionaryPath);
      }
    }
  }

  /**
   * Writes a layer with gzip. A layer that the image has uncompressed is written so, and keeps its digest.
   */
  async #store(diffId: string, tar: AsyncIterable<Buffer>, path: string): Promise<ReadableLayer> {
    const { manifest } = this.#image;
    const uncompressed = manifest.layers.find(({ digest }) => digest === diffId);
    const blob: Blob = uncompressed
      ? await writeChunks(path, tar)
      : await writeGzipped(this.#host, path, tar);
    const gzipType =
      manifest.mediaType === MEDIA_TYPES.dockerManifest
        ? "application/vnd.docker.image.rootfs.diff.tar.gzip"
        : "application/vnd.oci.image.layer.v1.tar+gzip";
    return { ...blob, diffId, path, mediaType: uncompressed?.mediaType ?? gzipType };
  }
}

function plansOf(jobs: readonly Job[]): Plan[] {
  return jobs.flatMap(({ parts }) => parts).map(({ plan }) => plan);
}

function* readInChunks(spool: Spool, { start, size }: Range): Generator<Buffer> {
  for (let offset = 0; offset < size; offset += COPY_CHUNK_BYTES) {
    yield spool.gather([{ start: start + offset, size: Math.min(COPY_CHUNK_BYTES, size - offset) }]);
  }
}

import { createHash } from "node:crypto";
import { createReadStream, readFileSync, rmSync, writeFileSync } from "node:fs";
import { availableParallelism } from "node:os";
import { TYPICAL_COMPRESSION_RATIO } from "../../archive/compression.ts";
import { MiB } from "../../core/sizes.ts";
import { allSettledOrThrow } from "../../core/wait.ts";
import { type Blob, blobOfBytes } from "../../oci/blobs.ts";
import { blobPath, digestOf } from "../../oci/digest.ts";
import { archiveOf } from "../../oci/export.ts";
import { type Layer, layersOf } from "../../oci/layers.ts";
import type { Host } from "../../system/exec/host.ts";
import { LONG_TIMEOUT } from "../../system/exec/run.ts";
import { type Range, type Scratch, Spool } from "../../system/files/scratch.ts";
import { encodeCarried } from "../carried.ts";
import type { Creation } from "../creation.ts";
import type { OnProgress, Pair } from "../model.ts";
import { ZSTD_ENV } from "../zstd.ts";
import {
  bytesOf,
  encodePlan,
  type Frame,
  type ImageRecord,
  INDEX,
  type LayerRecord,
  type Plan,
  trailer,
  VERSION,
} from "./format.ts";
import { type Cut, filesIn, Inventory, isPiece, Relatives } from "./inventory.ts";

/** A part is closed past these. zstd's best search reaches about as far as the two together. */
const PART = { data: 12 * MiB, dictionary: 16 * MiB, steps: 500_000 };
/** Each takes up to 0.6 GiB. */
const MOST_WORKERS = 2;
const QUICK_LEVEL = 3;

interface Draft extends Plan {
  readonly data: Range[];
}

/** Makes a delta in our own format. */
export class NativeCreation implements Creation {
  readonly #host: Host;
  readonly #pairs: readonly Pair[];
  readonly #scratch: Scratch;
  readonly #inventory: Inventory;
  readonly #frames: Spool;
  readonly #blobs = new Map<string, Blob>();
  readonly #layers = new Map<string, LayerRecord>();
  /** The layers to ship, each with the pairs whose baseline lacks it. */
  readonly #shipped = new Map<string, { layer: Layer; pairs: Pair[] }>();

  constructor(host: Host, pairs: readonly Pair[], scratch: Scratch) {
    this.#host = host;
    this.#pairs = pairs;
    this.#scratch = scratch;
    this.#inventory = new Inventory(host, new Spool(host, scratch));
    this.#frames = new Spool(host, scratch);
    for (const pair of pairs) {
      for (const layer of layersOf(pair.target).filter(
        ({ diffId }) => !pair.baseline.config.diffIds.includes(diffId),
      )) {
        this.#shipped.set(layer.diffId, {
          layer,
          pairs: [...(this.#shipped.get(layer.diffId)?.pairs ?? []), pair],
        });
      }
    }
  }

  async read(onProgress: OnProgress): Promise<void> {
    const shipped = [...this.#shipped.values()];
    const all = [
      ...shipped.flatMap(({ pairs }) => pairs.flatMap(({ baseline }) => layersOf(baseline))),
      ...shipped.map(({ layer }) => layer),
    ];
    const layers = [...new Map(all.map((layer) => [layer.diffId, layer])).values()];
    const total = layers.reduce((sum, { size }) => sum + size, 0);
    let done = 0;
    for (const layer of layers) {
      await this.#inventory.add(layer, (bytes) =>
        onProgress(done + Math.min(layer.size, Math.round(bytes / TYPICAL_COMPRESSION_RATIO)), total),
      );
      done += layer.size;
    }
  }

  async compress(level: number, onProgress: OnProgress): Promise<void> {
    const drafted = [...this.#shipped].map(([diffId, { pairs }]) => ({
      diffId,
      ...this.#draft(diffId, pairs),
    }));
    const drafts = drafted.flatMap(({ parts }) => parts);
    const sizeOf = ({ data }: Draft): number => data.reduce((sum, { size }) => sum + size, 0);
    const total = drafts.reduce((sum, draft) => sum + sizeOf(draft), 0);
    const results = new Map<Draft, LayerRecord["parts"][number]>();
    const queue = drafts.values();
    let done = 0;
    const work = async (): Promise<void> => {
      for (const draft of queue) {
        const { spool } = this.#inventory;
        const dictionary = draft.dictionary.map((key) => this.#inventory.rangeOf(key));
        const data = await this.#frame(spool.gather(draft.data), level, dictionary);
        results.set(draft, { plan: await this.#frame(encodePlan(draft), level, []), data });
        done += sizeOf(draft);
        onProgress(done, total);
      }
    };
    await allSettledOrThrow(Array.from({ length: Math.min(MOST_WORKERS, availableParallelism()) }, work));
    for (const { diffId, sources, parts } of drafted) {
      this.#layers.set(diffId, {
        size: bytesOf(parts.flatMap(({ steps }) => steps)),
        sources,
        parts: parts.flatMap((part) => results.get(part) ?? []),
      });
    }
  }

  async *archive(): AsyncGenerator<Buffer> {
    const add = (bytes: Buffer): string => {
      this.#blobs.set(digestOf(bytes), blobOfBytes(bytes));
      return digestOf(bytes);
    };
    const images = this.#pairs.map(({ name, baseline, target, carried }): ImageRecord => {
      add(target.configBytes);
      return {
        name,
        manifest: add(target.manifestBytes),
        baseline: { digest: baseline.digest, mediaType: baseline.manifest.mediaType },
        signatures: carried && add(encodeCarried(carried)),
      };
    });
    const index = blobOfBytes(
      Buffer.from(JSON.stringify({ version: VERSION, images, layers: Object.fromEntries(this.#layers) })),
    );
    const blobs = [...this.#blobs.keys()]
      .sort()
      .map((digest) => [blobPath(digest), this.#blobs.get(digest) as Blob] as const);
    const hash = createHash("sha256");
    for await (const chunk of archiveOf([[INDEX, index], ...blobs], this.#host.signal, () =>
      trailer(hash.copy().digest("hex")),
    )) {
      hash.update(chunk);
      yield chunk;
    }
  }

  /** A layer that several images share may use only what all of their baselines have. */
  #draft(diffId: string, pairs: readonly Pair[]): { sources: string[]; parts: Draft[] } {
    const inventory = this.#inventory;
    const cutsOf = ({ baseline }: Pair): Cut[] => baseline.config.diffIds.map((id) => inventory.cutOf(id));
    const keysOf = (cuts: readonly Cut[]): string[] =>
      cuts.flatMap((cut) => cut.filter(isPiece).map(({ key }) => key));
    const held = pairs.map((pair) => new Set(keysOf(cutsOf(pair))));
    const isHeld = (key: string): boolean => held.every((keys) => keys.has(key));
    const finder = new Relatives(pairs[0] ? cutsOf(pairs[0]) : [], isHeld);
    const cut = inventory.cutOf(diffId);
    const changed = filesIn(cut).filter((file) => !file.every(({ key }) => isHeld(key)));
    const relatives = new Map(changed.flatMap((file) => [...finder.of(file)]));

    const parts: Draft[] = [];
    let [part, dictionary, dataBytes, dictionaryBytes]: [Draft | undefined, Set<string>, number, number] = [
      undefined,
      new Set(),
      0,
      0,
    ];
    for (const item of cut) {
      if (
        !part ||
        dataBytes >= PART.data ||
        dictionaryBytes >= PART.dictionary ||
        part.steps.length >= PART.steps
      ) {
        [part, dictionary, dataBytes, dictionaryBytes] = [
          { dictionary: [], steps: [], data: [] },
          new Set(),
          0,
          0,
        ];
        parts.push(part);
      }
      if (isPiece(item) && isHeld(item.key)) {
        part.steps.push(item.key);
        continue;
      }
      for (const key of (isPiece(item) && relatives.get(item)) || []) {
        if (dictionary.has(key)) {
          continue;
        }
        dictionary.add(key);
        part.dictionary.push(key);
        dictionaryBytes += bytesOf([key]);
      }
      const range = isPiece(item) ? inventory.rangeOf(item.key) : item;
      const last = part.steps.at(-1);
      if (typeof last === "number") {
        part.steps.pop();
      }
      part.steps.push(range.size + (typeof last === "number" ? last : 0));
      part.data.push(range);
      dataBytes += range.size;
    }
    const used = new Set(parts.flatMap(({ steps, dictionary: keys }) => [...steps, ...keys]));
    const sources = [...new Set(pairs.flatMap(({ baseline }) => baseline.config.diffIds))].filter((id) =>
      keysOf([inventory.cutOf(id)]).some((key) => used.has(key)),
    );
    return { sources, parts };
  }

  /** The slow search is spared where the quick one leaves nothing to win, or finds nothing at all. */
  async #frame(bytes: Buffer, level: number, dictionary: readonly Range[]): Promise<Frame> {
    const [input, reference, output] = [
      this.#scratch.newPath(),
      this.#scratch.newPath(),
      this.#scratch.newPath(),
    ];
    writeFileSync(input, bytes);
    this.#inventory.spool.copyTo(reference, dictionary);
    const attempt = async (at: number): Promise<Buffer> => {
      const reach =
        dictionary.length > 0
          ? [`--patch-from=${reference}`, ...(at >= 16 ? ["--zstd=chainLog=26,hashLog=24"] : [])]
          : ["--long=26"];
      const tuning = [`-${at}`, "--single-thread", "--no-check", ...reach];
      await this.#host.run(["zstd", "--quiet", "--force", ...tuning, input, "-o", output], {
        env: ZSTD_ENV,
        seconds: LONG_TIMEOUT,
      });
      return readFileSync(output);
    };
    const quick = await attempt(Math.min(level, QUICK_LEVEL));
    const isSettled =
      level <= QUICK_LEVEL ||
      (bytes.length > MiB && (quick.length < bytes.length / 500 || quick.length > bytes.length * 0.995));
    const frame = isSettled
      ? quick
      : [await attempt(level), quick].reduce((best, other) => (other.length < best.length ? other : best));
    for (const path of [input, reference, output]) {
      rmSync(path);
    }
    const [digest, { start, size }] = [digestOf(frame), this.#frames.add(frame)];
    this.#blobs.set(digest, {
      digest,
      size,
      read: () => createReadStream(this.#frames.path, { start, end: start + size - 1 }),
    });
    return { digest, size: bytes.length };
  }
}

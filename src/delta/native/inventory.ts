import { posix } from "node:path";
import { type Layer, readLayers } from "../../oci/layers.ts";
import type { Host } from "../../system/exec/host.ts";
import type { Range, Spool } from "../../system/files/scratch.ts";
import { cutLayer, keyOf, sizeOfKey } from "./pieces.ts";

export interface Piece {
  readonly key: string;
  readonly path: string;
  /** In its file. */
  readonly offset: number;
}

/** A layer's tar as the pieces and the other bytes that it is made of. */
export type Cut = readonly (Piece | Range)[];

export const isPiece = (item: Piece | Range): item is Piece => "key" in item;

/** Every layer that a delta is made from, cut once, with each distinct piece kept once. */
export class Inventory {
  readonly spool: Spool;
  readonly #host: Host;
  readonly #pieces = new Map<string, Range>();
  readonly #cuts = new Map<string, Cut>();

  constructor(host: Host, spool: Spool) {
    this.#host = host;
    this.spool = spool;
  }

  async add(layer: Layer, onBytes: (done: number) => void): Promise<void> {
    if (this.#cuts.has(layer.diffId)) {
      return;
    }
    const cut: (Piece | Range)[] = [];
    const other = (bytes: Buffer): void => {
      const [range, last] = [this.spool.add(bytes), cut.at(-1)];
      if (last && !isPiece(last) && last.size < 2 ** 20) {
        cut[cut.length - 1] = { start: last.start, size: last.size + range.size };
      } else {
        cut.push(range);
      }
    };
    const piece = (bytes: Buffer, file: Omit<Piece, "key">): void => {
      const key = keyOf(bytes);
      if (!this.#pieces.has(key)) {
        this.#pieces.set(key, this.spool.add(bytes));
      }
      cut.push({ key, ...file });
    };
    await readLayers(this.#host, [layer], (source) => cutLayer(source, { piece, other }), onBytes);
    this.#cuts.set(layer.diffId, cut);
  }

  cutOf(diffId: string): Cut {
    return this.#cuts.get(diffId) ?? [];
  }

  rangeOf(key: string): Range {
    const range = this.#pieces.get(key);
    if (!range) {
      throw new Error(`the piece ${key} was never seen`);
    }
    return range;
  }
}

/** A file's names, from the exact one to the loosest. Versions are part of many paths, and files move. */
function aliasesOf(path: string): string[] {
  const exact = posix.resolve("/", path);
  const loose = exact.replace(/\d+/g, "#");
  return [exact, `~${loose}`, `=${posix.basename(exact)}`, `*${posix.basename(loose)}`];
}

/** Of the old files by one name, and of the old chunks for one new chunk. */
const MOST_CANDIDATES = 64;
const NEIGHBOURS = 3;

/** Finds the baseline's earlier form of a piece that has changed. */
export class Relatives {
  readonly #files = new Map<string, Piece[][]>();

  /** `cuts` are the baseline's layers in order. */
  constructor(cuts: readonly Cut[], isUsable: (key: string) => boolean) {
    for (const cut of cuts) {
      for (const file of filesIn(cut)) {
        const usable = file.filter(({ key }) => isUsable(key));
        for (const alias of usable[0] ? aliasesOf(usable[0].path) : []) {
          const known = this.#files.get(alias);
          if (known) {
            known.push(usable);
          } else {
            this.#files.set(alias, [usable]);
          }
        }
      }
    }
  }

  /** For each piece of a new file, the pieces to compress it against. */
  of(file: readonly Piece[]): Map<Piece, string[]> {
    const old = this.#closest(file);
    const kept = new Set(file.map(({ key }) => key));
    const places = new Map(old.map(({ key, offset }) => [key, offset]));
    const gone = old.filter(({ key }) => !kept.has(key));
    const relatives = new Map<Piece, string[]>();
    let shift = 0;
    for (const piece of file) {
      const place = places.get(piece.key);
      if (place !== undefined) {
        shift = place - piece.offset;
        continue;
      }
      const [start, size] = [piece.offset + shift, sizeOfKey(piece.key)];
      const overlap = ({ key, offset }: Piece): number =>
        Math.min(offset + sizeOfKey(key), start + size) - Math.max(offset, start);
      const near = file.length === 1 ? gone : gone.filter((other) => overlap(other) > -size / 2);
      const best = near.toSorted((a, b) => overlap(b) - overlap(a)).slice(0, NEIGHBOURS);
      relatives.set(
        piece,
        near.filter((other) => best.includes(other)).map(({ key }) => key),
      );
    }
    return relatives;
  }

  /** By name, and among several the nearest in size. */
  #closest(file: readonly Piece[]): readonly Piece[] {
    const candidates =
      aliasesOf(file[0]?.path ?? "")
        .map((alias) => this.#files.get(alias))
        .find(Boolean) ?? [];
    const distance = (other: readonly Piece[]): number => Math.abs(lengthOf(other) - lengthOf(file));
    return candidates
      .slice(-MOST_CANDIDATES)
      .reduce((best, other) => (best.length === 0 || distance(other) <= distance(best) ? other : best), []);
  }
}

function lengthOf(file: readonly Piece[]): number {
  const last = file.at(-1);
  return last ? last.offset + sizeOfKey(last.key) : 0;
}

export function filesIn(cut: Cut): Piece[][] {
  const files: Piece[][] = [];
  for (const piece of cut.filter(isPiece)) {
    if (piece.offset === 0) {
      files.push([]);
    }
    files.at(-1)?.push(piece);
  }
  return files;
}

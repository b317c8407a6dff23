import { MiB } from "../../core/sizes.ts";
import { type Layer, readLayers } from "../../oci/layers.ts";
import type { Host } from "../../system/exec/host.ts";
import type { Range, Spool } from "../../system/files/scratch.ts";
import { keyOf, splitLayer } from "./pieces.ts";

export interface Piece {
  readonly key: string;
  readonly path: string;
  /** Where the piece starts in its file. */
  readonly offset: number;
}

/** A layer's tar, in order: pieces, and ranges of the inventory's spool for the bytes between them. */
export type SplitLayer = readonly (Piece | Range)[];

export const isPiece = (item: Piece | Range): item is Piece => "key" in item;

/**
 * Holds the layers that a delta is made from, split into pieces. Each distinct piece is written to the spool
 * once.
 */
export class Inventory {
  readonly spool: Spool;
  readonly #host: Host;
  readonly #pieces = new Map<string, Range>();
  readonly #layers = new Map<string, SplitLayer>();

  constructor(host: Host, spool: Spool) {
    this.#host = host;
    this.spool = spool;
  }

  async add(layer: Layer, onBytes: (done: number) => void): Promise<void> {
    if (this.#layers.has(layer.diffId)) {
      return;
    }

    const items: (Piece | Range)[] = [];
    const onOtherBytes = (bytes: Buffer): void => {
      const range = this.spool.add(bytes);
      const last = items.at(-1);
      // Merge adjacent ranges, but only up to a limit: a part of the delta cannot end inside a range.
      if (last && !isPiece(last) && last.size < MiB) {
        items[items.length - 1] = { start: last.start, size: last.size + range.size };
      } else {
        items.push(range);
      }
    };
    const onPiece = (bytes: Buffer, file: Omit<Piece, "key">): void => {
      const key = keyOf(bytes);
      if (!this.#pieces.has(key)) {
        this.#pieces.set(key, this.spool.add(bytes));
      }
      items.push({ key, ...file });
    };

    await readLayers(this.#host, [layer], (source) => splitLayer(source, { onPiece, onOtherBytes }), onBytes);
    this.#layers.set(layer.diffId, items);
  }

  layer(diffId: string): SplitLayer {
    return this.#layers.get(diffId) ?? [];
  }

  rangeOf(key: string): Range {
    const range = this.#pieces.get(key);
    if (!range) {
      throw new Error(`the piece ${key} was never seen`);
    }
    return range;
  }
}

/** Groups a layer's pieces by the file that they come from. */
export function filesIn(layer: SplitLayer): Piece[][] {
  const files: Piece[][] = [];
  for (const piece of layer.filter(isPiece)) {
    if (piece.offset === 0) {
      files.push([]);
    }
    files.at(-1)?.push(piece);
  }
  return files;
}

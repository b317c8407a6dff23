// The installer's own delta format, which docs/delta-format.md specifies. A layer's tar is stored as a list
// of parts. Each part has data, which holds the bytes that the baseline lacks, and a plan, which says how to
// interleave that data with pieces of the baseline's files.

import { END_OF_ARCHIVE, encodeFile } from "../../archive/tar/writer.ts";
import { MiB } from "../../core/sizes.ts";
import { damaged } from "../model.ts";
import { MAX_PIECE_BYTES, sizeOfKey } from "./pieces.ts";

export const INDEX = "installer-delta.json";
export const VERSION = 1;
/** The limit for a part's plan and for its data, each when decoded. */
export const MAX_FRAME_BYTES = 64 * MiB;
const MAX_DICTIONARY_BYTES = 2 * MAX_FRAME_BYTES;

/** A zstd frame, stored as a blob of the archive. */
export interface Frame {
  readonly digest: string;
  /** The decoded size. */
  readonly size: number;
}

export interface PartRecord {
  readonly plan: Frame;
  readonly data: Frame;
}

export interface LayerRecord {
  /** The size of the uncompressed tar. */
  readonly size: number;
  /** The diff IDs of the baseline's layers in which the pieces were found. They are searched first. */
  readonly sources: readonly string[];
  readonly parts: readonly PartRecord[];
}

/** Each frame once, in the order of first use. */
export function frameDigestsOf({ parts }: LayerRecord): string[] {
  return [...new Set(parts.flatMap(({ plan, data }) => [plan.digest, data.digest]))];
}

/** `manifest` and `signatures` are the digests of blobs in the archive. */
export interface ImageRecord {
  readonly name: string;
  readonly manifest: string;
  readonly baseline: { readonly digest: string; readonly mediaType: string };
  readonly signatures?: string;
}

export interface Plan {
  /** The keys of the pieces that the data was compressed against. */
  readonly dictionary: string[];
  /** Each step is a number of bytes to take from the data, or the key of a piece to copy. */
  readonly steps: (number | string)[];
}

// A line of a plan starts with a letter: d for a piece of the dictionary, l for literal data, c for a piece
// to copy.
const LITERAL_LINE = /^l\d{1,9}$/;
const PIECE_LINE = /^[cd][0-9a-f]{16}:[1-9]\d{0,8}$/;

export function encodePlan({ dictionary, steps }: Plan): Buffer {
  const dictionaryLines = dictionary.map((key) => `d${key}\n`);
  const stepLines = steps.map((step) => (typeof step === "number" ? `l${step}\n` : `c${step}\n`));
  return Buffer.from([...dictionaryLines, ...stepLines].join(""));
}

/** Adjacent literals become one step, so that millions of tiny ones take no memory. */
export function addLiteral({ steps }: Plan, size: number): void {
  const lastStep = steps.at(-1);
  if (typeof lastStep === "number") {
    steps[steps.length - 1] = lastStep + size;
  } else {
    steps.push(size);
  }
}

/** `onPiece` is called for each line that names a piece. */
export function decodePlan(bytes: Buffer, dataBytes: number, onPiece = (): void => {}): Plan {
  const plan: Plan = { dictionary: [], steps: [] };
  const text = bytes.toString("latin1");
  for (let start = 0, end = text.indexOf("\n"); end >= 0; start = end + 1, end = text.indexOf("\n", start)) {
    const line = text.slice(start, end);
    const operand = line.slice(1);
    if (LITERAL_LINE.test(line)) {
      addLiteral(plan, Number(operand));
    } else if (PIECE_LINE.test(line) && sizeOfKey(operand) <= MAX_PIECE_BYTES) {
      onPiece();
      const list = line.startsWith("c") ? plan.steps : plan.dictionary;
      list.push(operand);
    } else {
      throw damaged("a plan has a malformed line");
    }
  }

  const literalBytes = bytesOf(plan.steps.filter((step) => typeof step === "number"));
  if (literalBytes !== dataBytes || bytesOf(plan.dictionary) > MAX_DICTIONARY_BYTES) {
    throw damaged("a plan does not match its data");
  }
  return plan;
}

/** Returns how many bytes these steps or pieces stand for. */
export function bytesOf(steps: Iterable<number | string>): number {
  let bytes = 0;
  for (const step of steps) {
    bytes += typeof step === "number" ? step : sizeOfKey(step);
  }
  return bytes;
}

/** Returns the keys of the pieces that the plans copy or have in their dictionaries. */
export function piecesUsedBy(plans: readonly Plan[]): Set<string> {
  const keys = new Set<string>();
  for (const list of plans.flatMap(({ steps, dictionary }) => [steps, dictionary])) {
    for (const entry of list) {
      if (typeof entry === "string") {
        keys.add(entry);
      }
    }
  }
  return keys;
}

/** The most disk space that following the plans takes: their pieces, one dictionary, and the result. */
export function scratchBytesOf(plans: readonly Plan[]): number {
  const dictionaryBytes = plans.reduce((most, { dictionary }) => Math.max(most, bytesOf(dictionary)), 0);
  const tarBytes = plans.reduce((sum, { steps }) => sum + bytesOf(steps), 0);
  return bytesOf(piecesUsedBy(plans)) + dictionaryBytes + tarBytes;
}

/**
 * Encodes the tar's last member, which holds the SHA-256 of all the bytes before it, and the tar's end
 * marker.
 */
export function trailer(hex: string): Buffer {
  return Buffer.concat([...encodeFile("sha256", Buffer.from(`${hex}\n`)), END_OF_ARCHIVE]);
}

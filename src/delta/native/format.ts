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

export function decodePlan(bytes: Buffer, dataBytes: number): Plan {
  const plan: Plan = { dictionary: [], steps: [] };
  for (const line of bytes.toString("latin1").split("\n").slice(0, -1)) {
    const operand = line.slice(1);
    if (LITERAL_LINE.test(line)) {
      plan.steps.push(Number(operand));
    } else if (PIECE_LINE.test(line) && sizeOfKey(operand) <= MAX_PIECE_BYTES) {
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

/**
 * Encodes the tar's last member, which holds the SHA-256 of all the bytes before it, and the tar's end
 * marker.
 */
export function trailer(hex: string): Buffer {
  return Buffer.concat([...encodeFile("sha256", Buffer.from(`${hex}\n`)), END_OF_ARCHIVE]);
}

import { END_OF_ARCHIVE, encodeFile } from "../../archive/tar/writer.ts";
import { MiB } from "../../core/sizes.ts";
import { damaged } from "../model.ts";
import { LARGEST_PIECE, sizeOfKey } from "./pieces.ts";

// docs/delta-format.md describes this.

export const INDEX = "installer-delta.json";
export const VERSION = 1;
/** For a part's plan and for its data; its dictionary may have twice as much. */
export const LARGEST_PART = 64 * MiB;

export interface Frame {
  readonly digest: string;
  /** Once decoded. */
  readonly size: number;
}

export interface LayerRecord {
  readonly size: number;
  /** The baseline's layers in which the pieces were found, which are searched first. */
  readonly sources: readonly string[];
  readonly parts: readonly { readonly plan: Frame; readonly data: Frame }[];
}

export interface ImageRecord {
  readonly name: string;
  readonly manifest: string;
  readonly baseline: { readonly digest: string; readonly mediaType: string };
  readonly signatures?: string;
}

export interface Plan {
  /** The pieces that the data was compressed against. */
  readonly dictionary: string[];
  /** A number of bytes to take from the data, or a piece. */
  readonly steps: (number | string)[];
}

export function encodePlan({ dictionary, steps }: Plan): Buffer {
  return Buffer.from(
    [
      ...dictionary.map((key) => `d${key}\n`),
      ...steps.map((step) => `${typeof step === "number" ? "l" : "c"}${step}\n`),
    ].join(""),
  );
}

export function decodePlan(bytes: Buffer, dataBytes: number): Plan {
  const plan: Plan = { dictionary: [], steps: [] };
  for (const line of bytes.toString("latin1").split("\n").slice(0, -1)) {
    const rest = line.slice(1);
    if (/^l\d{1,9}$/.test(line)) {
      plan.steps.push(Number(rest));
    } else if (/^[cd][0-9a-f]{16}:[1-9]\d{0,8}$/.test(line) && sizeOfKey(rest) <= LARGEST_PIECE) {
      (line[0] === "c" ? plan.steps : plan.dictionary).push(rest);
    } else {
      throw damaged("a plan has a malformed line");
    }
  }
  if (
    bytesOf(plan.steps.filter((step) => typeof step === "number")) !== dataBytes ||
    bytesOf(plan.dictionary) > 2 * LARGEST_PART
  ) {
    throw damaged("a plan does not match its data");
  }
  return plan;
}

export function bytesOf(steps: Iterable<number | string>): number {
  let bytes = 0;
  for (const step of steps) {
    bytes += typeof step === "number" ? step : sizeOfKey(step);
  }
  return bytes;
}

/** The last member, with the SHA-256 of all before it, and the end of the tar. */
export function trailer(hex: string): Buffer {
  return Buffer.concat([...encodeFile("sha256", Buffer.from(`${hex}\n`)), END_OF_ARCHIVE]);
}

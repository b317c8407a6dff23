import { MiB } from "../../core/sizes.ts";
import type { Extent } from "../../disk-model/table.ts";
import { readRaw, writeRaw } from "./raw.ts";

/**
 * What an install leaves on a disk until it has ended well. It tells the next run of the same recipe
 * what the partition table cannot: that a removal is done, and which msdos partitions are remains.
 */
export interface RunNote {
  /** Stands for the setup steps and for the table that they started from. */
  readonly digest: string;
  /** How many logical partitions the disk had before the first run. */
  readonly logicals: number;
}

/** The end of the gap before the first partition; boot loaders fill that gap from its start. */
export const NOTE_EXTENT: Extent = { start: MiB - 512, end: MiB };
const SIZE = NOTE_EXTENT.end - NOTE_EXTENT.start;
const FORM = /^installer-unfinished 1 ([0-9a-f]{64}) (\d+)\n\0*$/;

/** The note, `blank` if there is room for one, or undefined if the place holds something else. */
export function readNote(disk: string): RunNote | "blank" | undefined {
  const bytes = readRaw(disk, NOTE_EXTENT.start, SIZE);
  const [, digest, logicals] = FORM.exec(bytes.toString("latin1")) ?? [];
  if (digest) {
    return { digest, logicals: Number(logicals) };
  }
  return bytes.every((byte) => byte === 0) ? "blank" : undefined;
}

export function writeNote(disk: string, { digest, logicals }: RunNote): void {
  overwrite(disk, `installer-unfinished 1 ${digest} ${logicals}\n`);
}

export function clearNote(disk: string): void {
  if (typeof readNote(disk) === "object") {
    overwrite(disk, "");
  }
}

function overwrite(disk: string, text: string): void {
  writeRaw(disk, NOTE_EXTENT.start, Buffer.from(text.padEnd(SIZE, "\0")));
}

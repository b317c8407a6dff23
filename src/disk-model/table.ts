import { InstallerError } from "../core/errors.ts";
import { formatMiB, MiB, roundDown, roundUp } from "../core/sizes.ts";
import { NotFoundError } from "./missing.ts";

/** A range of bytes on a disk; `end` is the first byte after it. */
export interface Extent {
  readonly start: number;
  readonly end: number;
}

export interface TableEntry extends Extent {
  readonly number: number;
  readonly name: string;
  /** An msdos partition that holds the logical ones. */
  readonly extended: boolean;
}

export interface Table {
  readonly type: "gpt" | "msdos";
  readonly sectorSize: number;
  /** Where partitions may lie. */
  readonly usable: Extent;
  readonly partitions: readonly TableEntry[];
}

/** A position from a recipe in bytes, or the end of the disk. */
export type Position = number | "end";

const FIRST_LOGICAL = 5;
const GPT_ENTRY_BYTES = 128 * 128;
const MSDOS_MOST_SECTORS = 2 ** 32 - 1;

export function entryOf<Entry extends TableEntry>(partitions: readonly Entry[], number: number): Entry {
  const entry = partitions.find((partition) => partition.number === number);
  if (entry) {
    return entry;
  }
  const numbers = partitions.map((partition) => partition.number).join(", ");
  throw new NotFoundError("recipe", `there is no partition ${number}; the disk has ${numbers || "none"}`);
}

export function usableRange(type: Table["type"], bytes: number, sectorSize: number): Extent {
  const end = roundDown(bytes, sectorSize);
  if (type === "msdos") {
    return { start: sectorSize, end };
  }
  return { start: 2 * sectorSize + GPT_ENTRY_BYTES, end: end - sectorSize - GPT_ENTRY_BYTES };
}

export function isLogical(table: Table, { number }: Pick<TableEntry, "number">): boolean {
  return table.type === "msdos" && number >= FIRST_LOGICAL;
}

/** Where a new partition lies. */
export function extentFor(table: Table, start: number, end: Position): Extent {
  const extent = { start: roundUp(start, table.sectorSize), end: endOf(table, end) };
  // Where it cannot have whole MiB at both ends, parted goes to the last sector.
  const isOdd = extent.start % MiB !== 0 || extent.end <= extent.start;
  return end === "end" && isOdd ? { ...extent, end: table.usable.end } : extent;
}

/** Where a partition lies once its end is moved. */
export function moveEnd(table: Table, entry: TableEntry, end: Position): Extent {
  const extent = { start: entry.start, end: movedEnd(table, end) };

  const peers = table.partitions.filter(
    (other) => other !== entry && isLogical(table, other) === isLogical(table, entry),
  );
  checkPlacement(table, extent, peers);
  const container = table.partitions.find(({ extended }) => extended);
  if (isLogical(table, entry) && container && extent.end > container.end) {
    throw new InstallerError(
      "recipe",
      `the extended partition that holds it ends at ${formatMiB(container.end)}`,
    );
  }
  const cut =
    entry.extended && table.partitions.find((other) => isLogical(table, other) && other.end > extent.end);
  if (cut) {
    throw new InstallerError(
      "recipe",
      `it holds partition ${cut.number}, which ends at ${formatMiB(cut.end)}`,
    );
  }
  return extent;
}

export function movedEnd(table: Table, end: Position): number {
  // Here parted goes to the very last sector.
  return end === "end" ? table.usable.end : endOf(table, end);
}

function endOf(table: Table, end: Position): number {
  // A whole number of MiB, as parted chooses for 100% of any disk but a tiny one.
  return end === "end" ? roundDown(table.usable.end, MiB) : roundDown(end, table.sectorSize);
}

export function checkPlacement(
  { usable, type, sectorSize }: Table,
  extent: Extent,
  others: readonly TableEntry[],
): void {
  const range = ({ start, end }: Extent): string => `${formatMiB(start)} to ${formatMiB(end)}`;
  // Counted back from the end, a position can lie before the disk.
  const isOutside = extent.end > usable.end || Math.min(extent.start, extent.end) < 0;
  if (isOutside || (extent.end <= extent.start && extent.start >= roundDown(usable.end, MiB))) {
    throw new InstallerError(
      "machine",
      `the disk is too small for a partition from ${range(extent)}: its usable space ends at ${formatMiB(usable.end)}`,
      { hint: "an end of -1 takes all that is left" },
    );
  }
  if (extent.end <= extent.start) {
    throw new InstallerError("recipe", `a partition from ${range(extent)} would be empty`);
  }
  if (extent.start < usable.start) {
    throw new InstallerError("recipe", `a partition from ${range(extent)} overlaps the partition table`, {
      hint: "start at 1",
    });
  }
  if (
    type === "msdos" &&
    Math.max(extent.start, extent.end - extent.start) > MSDOS_MOST_SECTORS * sectorSize
  ) {
    throw new InstallerError("recipe", `an msdos table cannot describe a partition from ${range(extent)}`, {
      hint: "use gpt",
    });
  }
  const other = others.find(({ start, end }) => start < extent.end && extent.start < end);
  if (other) {
    throw new InstallerError(
      "recipe",
      `a partition from ${range(extent)} overlaps partition ${other.number} (${range(other)})`,
    );
  }
}

/** A partition, and the logical ones that go with it or, being a chain, get new numbers. */
export function affectedByRemoval<Entry extends TableEntry>(
  table: Table & { partitions: readonly Entry[] },
  entry: Entry,
): Entry[] {
  const partitions: readonly Entry[] = table.partitions;
  const later = partitions.filter((other) => isLogical(table, other) && other.number > entry.number);
  return entry.extended || isLogical(table, entry) ? [entry, ...later] : [entry];
}

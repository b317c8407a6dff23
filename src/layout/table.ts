import { InstallerError } from "../core/errors.ts";
import { formatMiB, MiB, roundDown, roundUp } from "../core/sizes.ts";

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

export function entryOf<Entry extends TableEntry>(partitions: readonly Entry[], number: number): Entry {
  const entry = partitions.find((partition) => partition.number === number);
  if (entry) return entry;
  const numbers = partitions.map((partition) => partition.number).join(", ");
  throw new InstallerError("recipe", `there is no partition ${number}; the disk has ${numbers || "none"}`);
}

/** Where a new partition lies. */
export function placePartition(table: Table, start: number, end: Position): Extent {
  const extent = { start: roundUp(start, table.sectorSize), end: endOf(table, end) };
  checkRoom(table, extent, table.partitions);
  return extent;
}

/** Where a partition lies once its end is moved. */
export function moveEnd(table: Table, entry: TableEntry, end: Position): Extent {
  const extent = { start: entry.start, end: endOf(table, end) };
  const isLogical = ({ number }: TableEntry): boolean => table.type === "msdos" && number >= FIRST_LOGICAL;
  const peers = table.partitions.filter((other) => other !== entry && isLogical(other) === isLogical(entry));
  checkRoom(table, extent, peers);
  const container = table.partitions.find(({ extended }) => extended);
  if (isLogical(entry) && container && extent.end > container.end) {
    throw new InstallerError(
      "recipe",
      `the extended partition that holds it ends at ${formatMiB(container.end)}`,
    );
  }
  const cut = entry.extended && table.partitions.find((other) => isLogical(other) && other.end > extent.end);
  if (cut)
    throw new InstallerError(
      "recipe",
      `it holds partition ${cut.number}, which ends at ${formatMiB(cut.end)}`,
    );
  return extent;
}

function endOf(table: Table, end: Position): number {
  // A whole number of MiB, as parted chooses for 100% of any disk but a tiny one.
  return end === "end" ? roundDown(table.usable.end, MiB) : roundDown(end, table.sectorSize);
}

function checkRoom({ usable }: Table, extent: Extent, others: readonly TableEntry[]): void {
  const range = ({ start, end }: Extent): string => `${formatMiB(start)} to ${formatMiB(end)}`;
  if (extent.end > usable.end || extent.start >= roundDown(usable.end, MiB)) {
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
  const other = others.find(({ start, end }) => start < extent.end && extent.start < end);
  if (other) {
    throw new InstallerError(
      "recipe",
      `a partition from ${range(extent)} overlaps partition ${other.number} (${range(other)})`,
    );
  }
}

// Reads the map of a sparse file, in each of GNU tar's four formats. A map lists the file's segments of data,
// each as an offset and a length.

import type { ByteSource } from "./byte-source.ts";
import { BLOCK_BYTES, type Segment } from "./entry.ts";
import { corrupt, numberAt, type PaxRecords, parseDecimal, readExactly } from "./fields.ts";

export interface SparseMap {
  readonly size: number;
  readonly segments: readonly Segment[];
}

export const MAX_SEGMENTS = 1_000_000;

/** In the old GNU format, each number of the map takes this many bytes. */
const NUMBER_BYTES = 12;
const REAL_SIZE_OFFSET = 483;
/** Where a block holds its part of the map. The byte at `end` is non-zero if another block follows. */
const MAP_IN_HEADER = { start: 386, end: 482 };
const MAP_IN_EXTENSION = { start: 0, end: 504 };

/** Reads the old GNU format: four segments in the header, and the rest in extension blocks after it. */
export async function readOldSparseMap(header: Buffer, source: ByteSource): Promise<SparseMap> {
  const numbers: number[] = [];
  let block = header;
  let area = MAP_IN_HEADER;
  for (;;) {
    for (let offset = area.start; offset < area.end && block[offset] !== 0; offset += NUMBER_BYTES) {
      numbers.push(numberAt(block, offset, NUMBER_BYTES));
    }
    if (block[area.end] === 0) {
      return toSparseMap(numberAt(header, REAL_SIZE_OFFSET, NUMBER_BYTES), numbers);
    }
    if (numbers.length > 2 * MAX_SEGMENTS) {
      throw tooManySegments();
    }
    block = await readExactly(source, BLOCK_BYTES);
    area = MAP_IN_EXTENSION;
  }
}

/** Reads the pax formats 0.0, 0.1 and 1.0. Returns undefined if the file is not sparse. */
export async function readPaxSparseMap(
  records: PaxRecords,
  source: ByteSource,
): Promise<SparseMap | undefined> {
  const pax = new Map(records);
  const size = pax.get("GNU.sparse.realsize") ?? pax.get("GNU.sparse.size");
  if (size === undefined) {
    return undefined;
  }
  if (pax.get("GNU.sparse.major") === "1") {
    return toSparseMap(parseDecimal(size), await readLeadingMap(source));
  }

  // Format 0.1 has the whole map in one record; 0.0 repeats a pair of records for each segment.
  const listed = pax.get("GNU.sparse.map");
  const repeated = records
    .filter(([key]) => /^GNU\.sparse\.(offset|numbytes)$/.test(key))
    .map(([, value]) => value);
  return toSparseMap(parseDecimal(size), (listed ? listed.split(",") : repeated).map(parseDecimal));
}

/** In format 1.0 the map precedes the data: the count of segments and then their numbers, one to a line. */
async function readLeadingMap(source: ByteSource): Promise<number[]> {
  // The last of `lines` is unfinished, and continues in the next block.
  let lines: string[] = [""];
  let nextLine = 0;
  const readNumber = async (): Promise<number> => {
    while (nextLine === lines.length - 1) {
      const unfinished = lines[nextLine] ?? "";
      if (unfinished.length > BLOCK_BYTES) {
        throw corrupt("a sparse map is malformed");
      }
      lines = (unfinished + (await readExactly(source, BLOCK_BYTES)).toString("latin1")).split("\n");
      nextLine = 0;
    }
    return parseDecimal(lines[nextLine++]);
  };

  const count = await readNumber();
  if (count > MAX_SEGMENTS) {
    throw tooManySegments();
  }
  const numbers: number[] = [];
  while (numbers.length < 2 * count) {
    numbers.push(await readNumber());
  }
  return numbers;
}

function toSparseMap(size: number, numbers: readonly number[]): SparseMap {
  const segments: Segment[] = [];
  let previousEnd = 0;
  for (let index = 0; index < numbers.length; index += 2) {
    const [offset = 0, length = -1] = numbers.slice(index, index + 2);
    if (offset < previousEnd || length < 0) {
      throw corrupt("a sparse map is out of order");
    }
    previousEnd = offset + length;
    if (length > 0) {
      segments.push({ offset, length });
    }
  }
  if (previousEnd > size) {
    throw corrupt("a sparse map passes the end of its file");
  }
  return { size, segments };
}

function tooManySegments(): Error {
  return corrupt(`a sparse file has more than ${MAX_SEGMENTS} parts`);
}

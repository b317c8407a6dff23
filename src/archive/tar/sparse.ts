import type { ByteSource } from "./byte-source.ts";
import { BLOCK, type Segment } from "./entry.ts";
import { corrupt, decimal, numberField, type PaxRecords, readExactly } from "./fields.ts";

export interface SparseMap {
  readonly size: number;
  readonly segments: readonly Segment[];
}

export const MAX_SEGMENTS = 1_000_000;

/** GNU's old form: four runs in the header, and the rest in blocks that follow it. */
export async function readOldSparseMap(header: Buffer, source: ByteSource): Promise<SparseMap> {
  const numbers: number[] = [];
  for (
    let [block, first, end] = [header, 386, 482];
    ;
    [block, first, end] = [await readExactly(source, BLOCK), 0, 504]
  ) {
    for (let at = first; at < end && block[at] !== 0; at += 12) {
      numbers.push(numberField(block, at, 12));
    }
    if (block[end] === 0) {
      return toMap(numberField(header, 483, 12), numbers);
    }
    if (numbers.length > 2 * MAX_SEGMENTS) {
      throw tooMany();
    }
  }
}

/** GNU's three pax forms. In 1.0 the map opens the entry's data, and is read from there. */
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
    return toMap(decimal(size), await readLeadingMap(source));
  }
  const listed = pax.get("GNU.sparse.map");
  const repeated = records
    .filter(([key]) => /^GNU\.sparse\.(offset|numbytes)$/.test(key))
    .map(([, value]) => value);
  return toMap(decimal(size), (listed ? listed.split(",") : repeated).map(decimal));
}

async function readLeadingMap(source: ByteSource): Promise<number[]> {
  let lines: string[] = [""];
  let next = 0;
  const readNumber = async (): Promise<number> => {
    while (next === lines.length - 1) {
      const rest = lines[next] ?? "";
      if (rest.length > BLOCK) {
        throw corrupt("a sparse map is malformed");
      }
      lines = (rest + (await readExactly(source, BLOCK)).toString("latin1")).split("\n");
      next = 0;
    }
    return decimal(lines[next++]);
  };
  const count = await readNumber();
  if (count > MAX_SEGMENTS) {
    throw tooMany();
  }
  const numbers: number[] = [];
  while (numbers.length < 2 * count) {
    numbers.push(await readNumber());
  }
  return numbers;
}

function toMap(size: number, numbers: readonly number[]): SparseMap {
  const segments: Segment[] = [];
  let reached = 0;
  for (let index = 0; index < numbers.length; index += 2) {
    const [offset = 0, length = -1] = numbers.slice(index, index + 2);
    if (offset < reached || length < 0) {
      throw corrupt("a sparse map is out of order");
    }
    reached = offset + length;
    if (length > 0) {
      segments.push({ offset, length });
    }
  }
  if (reached > size) {
    throw corrupt("a sparse map passes the end of its file");
  }
  return { size, segments };
}

function tooMany(): Error {
  return corrupt(`a sparse file has more than ${MAX_SEGMENTS} parts`);
}

// An rpm header, which is what either format stores for a package. It has two counts, an index of tagged entries,
// and the data that those point into. Its numbers are big-endian.

import { formatBytes, MiB } from "../../../core/sizes.ts";
import type { PackageRecord } from "../database.ts";
import { corruptDatabase } from "../parsing.ts";

const COUNTS_BYTES = 8;
const ENTRY_BYTES = 16;
const INT32_BYTES = 4;
const MAX_STRING_BYTES = 512;
/** A header lists each of its package's files, in a few hundred bytes. */
export const MAX_HEADER_BYTES = 32 * MiB;
export const HEADER_TOO_LARGE = `one of its records is larger than ${formatBytes(MAX_HEADER_BYTES)}`;
/** The names that packages provide are copied, and kept beside the database. */
const MAX_PROVIDES_BYTES = 32 * MiB;

const TYPES = { int32: 4, string: 6, stringArray: 8 } as const;
const TAGS = {
  name: 1000,
  version: 1001,
  release: 1002,
  epoch: 1003,
  architecture: 1022,
  provides: 1047,
} as const;

export function* parseHeaders(path: string, headers: Iterable<Buffer>): Generator<PackageRecord> {
  let providesBytes = 0;
  for (const bytes of headers) {
    if (bytes.length > MAX_HEADER_BYTES) {
      throw corruptDatabase(path, HEADER_TOO_LARGE);
    }
    const header = new Header(path, bytes);
    const provides = header.joinedStrings(TAGS.provides);
    providesBytes += provides.length;
    if (providesBytes > MAX_PROVIDES_BYTES) {
      throw corruptDatabase(
        path,
        `its packages provide more than ${formatBytes(MAX_PROVIDES_BYTES)} of names`,
      );
    }
    yield recordOf(header, provides);
  }
}

function recordOf(header: Header, provides: string): PackageRecord {
  const name = header.string(TAGS.name) ?? "";
  const upstream = header.string(TAGS.version);
  const release = header.string(TAGS.release);
  const epoch = header.number(TAGS.epoch);
  // A key has no architecture.
  const architecture = header.string(TAGS.architecture) ?? "";

  const withRelease = upstream && release ? `${upstream}-${release}` : "";
  const labels = [name, `${name}-${upstream}`, `${name}-${withRelease}`];
  return {
    name,
    version: withRelease && epoch !== undefined ? `${epoch}:${withRelease}` : withRelease,
    architecture,
    state: "installed",
    hasAlias: (alias) =>
      labels.some((label) => alias === label || alias === `${label}.${architecture}`) ||
      provides.includes(`\0${alias}\0`),
  };
}

class Header {
  readonly #path: string;
  readonly #index: Buffer;
  readonly #data: Buffer;

  constructor(path: string, bytes: Buffer) {
    this.#path = path;
    if (bytes.length < COUNTS_BYTES) {
      throw this.#damaged();
    }
    const dataStart = COUNTS_BYTES + bytes.readUInt32BE(0) * ENTRY_BYTES;
    const dataEnd = dataStart + bytes.readUInt32BE(INT32_BYTES);
    if (dataEnd > bytes.length) {
      throw this.#damaged();
    }
    this.#index = bytes.subarray(COUNTS_BYTES, dataStart);
    this.#data = bytes.subarray(dataStart, dataEnd);
  }

  string(tag: number): string | undefined {
    const data = this.#entry(tag, TYPES.string)?.data.subarray(0, MAX_STRING_BYTES + 1);
    return data?.toString("utf8", 0, this.#afterString(data, 0) - 1);
  }

  number(tag: number): number | undefined {
    const data = this.#entry(tag, TYPES.int32)?.data;
    if (data && data.length < INT32_BYTES) {
      throw this.#damaged();
    }
    return data?.readUInt32BE(0);
  }

  /** An array's strings as one, with a NUL before and after each. That takes no more memory than the header does. */
  joinedStrings(tag: number): string {
    const { data, count } = this.#entry(tag, TYPES.stringArray) ?? { data: this.#data, count: 0 };
    let end = 0;
    for (let index = 0; index < count; index++) {
      end = this.#afterString(data, end);
    }
    return `\0${data.toString("latin1", 0, end)}`;
  }

  /** An entry of the index is its tag, its type, the offset of its data, and the number of its values. */
  #entry(tag: number, type: number): { data: Buffer; count: number } | undefined {
    for (let start = 0; start < this.#index.length; start += ENTRY_BYTES) {
      const field = (position: number): number => this.#index.readUInt32BE(start + position * INT32_BYTES);
      if (field(0) !== tag) {
        continue;
      }
      if (field(1) !== type) {
        throw this.#damaged();
      }
      return { data: this.#data.subarray(field(2)), count: field(3) };
    }
    return undefined;
  }

  #afterString(data: Buffer, start: number): number {
    const nul = data.indexOf(0, start);
    if (nul === -1) {
      throw this.#damaged();
    }
    return nul + 1;
  }

  #damaged(): Error {
    return corruptDatabase(this.#path, "a package's header is damaged");
  }
}

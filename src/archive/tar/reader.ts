// Reads ustar, GNU and pax archives. The tar-stream package will not do: it decodes extended headers as UTF-8,
// which ruins binary attributes such as file capabilities, and it does not support sparse files.

import { formatBytes, MiB } from "../../core/sizes.ts";
import type { ByteSource } from "./byte-source.ts";
import {
  BLOCK_BYTES,
  type EntryType,
  paddingAfter,
  showName,
  storedBytes,
  type TarEntry,
  TYPE_FLAGS,
  XATTR_PREFIX,
} from "./entry.ts";
import {
  checksum,
  corrupt,
  FIELDS,
  numberField,
  type PaxRecords,
  parseDecimal,
  parsePax,
  rawField,
  readExactly,
  textAt,
  textField,
  truncated,
  USTAR_MAGIC,
} from "./fields.ts";
import { readOldSparseMap, readPaxSparseMap, type SparseMap } from "./sparse.ts";

export const MAX_EXTENDED_HEADER = MiB;
export const MAX_PATH = 4096;
/** The uid or gid above this one is -1, which tells chown to change nothing. */
const MAX_ID = 2 ** 32 - 2;
/** Linux has 12 bits for a device's major number, and 20 for its minor. */
const MAX_MAJOR = 2 ** 12 - 1;
const MAX_MINOR = 2 ** 20 - 1;
const ZEROS = Buffer.alloc(BLOCK_BYTES);

/** The oldest format's flag for a regular file, or for a directory if the name ends in a slash. */
const V7_FILE = "\0";
const CONTIGUOUS_FILE = "7";
const GNU_SPARSE_FILE = "S";

const TYPES_BY_FLAG = new Map<string, EntryType>([
  ...Object.entries(TYPE_FLAGS).map(([type, flag]) => [flag, type as EntryType] as const),
  [V7_FILE, "file"],
  [CONTIGUOUS_FILE, "file"],
  [GNU_SPARSE_FILE, "file"],
]);

const PAX_HEADER = "x";
const PAX_GLOBAL_HEADER = "g";
const GNU_LONG_NAME = "L";
const GNU_LONG_LINK = "K";
/** The flags of headers that are not entries themselves. */
const EXTENDED_HEADERS = [PAX_HEADER, PAX_GLOBAL_HEADER, GNU_LONG_NAME, GNU_LONG_LINK];

/** What the extended headers before an entry say about it. */
interface Overrides {
  records?: PaxRecords;
  path?: string;
  linkTarget?: string;
}

/** An entry's pax records by key, if it has any. */
type PaxValues = ReadonlyMap<string, string> | undefined;

/** Yields each entry with `source` positioned at its data. Data that the caller leaves unread is skipped. */
export async function* readTar(source: ByteSource): AsyncGenerator<TarEntry> {
  let overrides: Overrides = {};
  for (;;) {
    const header = await source.read(BLOCK_BYTES);
    if (isEndOfArchive(header)) {
      break;
    }
    checkHeader(header);
    const flag = rawField(header, FIELDS.typeFlag);
    if (EXTENDED_HEADERS.includes(flag)) {
      overrides = { ...overrides, ...(await readOverrides(flag, header, source)) };
      continue;
    }

    const entry = await readEntry(flag, header, overrides, source);
    overrides = {};
    const dataBytes = storedBytes(entry.segments);
    const dataEnd = source.position + dataBytes;
    yield entry;

    if (source.position < dataEnd) {
      await source.skip(dataEnd - source.position);
    }
    if (source.position < dataEnd) {
      throw truncated();
    }
    if (dataBytes % BLOCK_BYTES !== 0) {
      await source.skip(paddingAfter(dataBytes));
    }
  }

  const lacksLastEntry = Object.keys(overrides).length > 0;
  if (lacksLastEntry) {
    throw truncated();
  }
}

/** Some writers, umoci among them, leave out the end marker and even the last padding. */
function isEndOfArchive(header: Buffer): boolean {
  return header.length === 0 || header.equals(ZEROS.subarray(0, header.length));
}

function checkHeader(header: Buffer): void {
  if (header.length < BLOCK_BYTES) {
    throw truncated();
  }
  const stated = Number.parseInt(rawField(header, FIELDS.checksum), 8);
  if (stated !== checksum(header) && stated !== checksum(header, true)) {
    throw corrupt("a header fails its checksum");
  }
}

async function readOverrides(flag: string, header: Buffer, source: ByteSource): Promise<Overrides> {
  const size = numberField(header, FIELDS.size);
  if (size < 0 || size > MAX_EXTENDED_HEADER) {
    throw corrupt(`an extended header is larger than ${formatBytes(MAX_EXTENDED_HEADER)}`);
  }
  const body = (await readExactly(source, size + paddingAfter(size))).subarray(0, size);
  switch (flag) {
    case PAX_HEADER:
      return { records: parsePax(body) };
    case GNU_LONG_NAME:
      return { path: textAt(body, 0, size) };
    case GNU_LONG_LINK:
      return { linkTarget: textAt(body, 0, size) };
    default:
      // A global header is ignored, as the container tools ignore it.
      return {};
  }
}

async function readEntry(
  flag: string,
  header: Buffer,
  overrides: Overrides,
  source: ByteSource,
): Promise<TarEntry> {
  const { records } = overrides;
  const pax = records && new Map(records);
  const path = checkName(pax?.get("GNU.sparse.name") || pax?.get("path") || overrides.path || pathIn(header));
  const type = entryType(flag, path);
  const sizeInHeader = type === "file" ? boundedNumber(header, pax, "size", Number.MAX_SAFE_INTEGER) : 0;

  // The size in the header counts a pax map that precedes the data, but not the blocks of an old GNU map.
  let sparseMap: SparseMap | undefined;
  let dataBytes = sizeInHeader;
  if (flag === GNU_SPARSE_FILE) {
    sparseMap = await readOldSparseMap(header, source);
  } else if (records && type === "file") {
    const mapStart = source.position;
    sparseMap = await readPaxSparseMap(records, source);
    dataBytes -= source.position - mapStart;
  }
  if (sparseMap && storedBytes(sparseMap.segments) !== dataBytes) {
    throw corrupt(`the sparse map of ${showName(path)} does not match its data`);
  }

  const mtime = modificationTime(header, pax, path);
  const linkTarget = pax?.get("linkpath") || overrides.linkTarget || textField(header, FIELDS.linkTarget);
  const isDevice = type === "character" || type === "block";
  return {
    path,
    type,
    linkTarget: checkName(linkTarget),
    mode: numberField(header, FIELDS.mode) & 0o7777,
    uid: boundedNumber(header, pax, "uid", MAX_ID),
    gid: boundedNumber(header, pax, "gid", MAX_ID),
    mtime,
    size: sparseMap?.size ?? dataBytes,
    segments: sparseMap?.segments ?? (dataBytes > 0 ? [{ offset: 0, length: dataBytes }] : []),
    major: isDevice ? boundedNumber(header, pax, "major", MAX_MAJOR) : 0,
    minor: isDevice ? boundedNumber(header, pax, "minor", MAX_MINOR) : 0,
    xattrs: records && xattrsIn(records),
  };
}

function entryType(flag: string, path: string): EntryType {
  const type = flag === V7_FILE && path.endsWith("/") ? "directory" : TYPES_BY_FLAG.get(flag);
  if (!type) {
    throw corrupt(`${showName(path)} has the unknown type ${JSON.stringify(flag)}`);
  }
  return type;
}

/** Reads a number from the pax record `key`, or else from the header's field of that name. */
function boundedNumber(header: Buffer, pax: PaxValues, key: keyof typeof FIELDS, max: number): number {
  const paxValue = pax?.get(key);
  const value = paxValue ? parseDecimal(paxValue) : numberField(header, FIELDS[key]);
  if (value < 0 || value > max) {
    throw corrupt(`an entry's ${key} is out of range`);
  }
  return value;
}

function modificationTime(header: Buffer, pax: PaxValues, path: string): number {
  // Cut the text to microseconds, since a float would sometimes round the nanoseconds up.
  const paxTime = pax?.get("mtime")?.replace(/(\.\d{6})\d+$/, "$1");
  const mtime = paxTime ? Number(paxTime) : numberField(header, FIELDS.mtime);
  if (!Number.isFinite(mtime)) {
    throw corrupt(`${showName(path)} has a bad time`);
  }
  return mtime;
}

function pathIn(header: Buffer): string {
  const name = textField(header, FIELDS.name);
  // GNU's format keeps other fields where ustar has the prefix.
  const prefix = rawField(header, FIELDS.magic) === USTAR_MAGIC ? textField(header, FIELDS.prefix) : "";
  return prefix === "" ? name : `${prefix}/${name}`;
}

function checkName(name: string): string {
  if (name.length > MAX_PATH) {
    throw corrupt(`a name is longer than ${MAX_PATH} bytes`);
  }
  if (name.includes("\0")) {
    throw corrupt(`the name ${showName(name)} holds a NUL`);
  }
  return name;
}

/** These attributes describe the machine that built the image. The container tools drop them too. */
const BUILD_HOST_XATTRS = /^(security\.selinux$|system\.nfs4_acl$|trusted\.overlay\.)/;

function xattrsIn(records: PaxRecords): Map<string, string> | undefined {
  const xattrs = records
    .filter(([key]) => key.startsWith(XATTR_PREFIX))
    .map(([key, value]) => [key.slice(XATTR_PREFIX.length), value] as const)
    .filter(([name]) => !BUILD_HOST_XATTRS.test(name));
  return xattrs.length > 0 ? new Map(xattrs) : undefined;
}

// Our own reader, because tar-stream decodes extended headers as UTF-8, which ruins binary
// attributes such as file capabilities, and knows no sparse files.
import { formatBytes, MiB } from "../../core/sizes.ts";
import type { ByteSource } from "./byte-source.ts";
import {
  BLOCK,
  type EntryType,
  paddingAfter,
  showName,
  type TarEntry,
  TYPE_FLAGS,
  XATTR_PREFIX,
} from "./entry.ts";
import {
  checksum,
  corrupt,
  decimal,
  numberField,
  type PaxRecords,
  parsePax,
  readExactly,
  textField,
  truncated,
} from "./fields.ts";
import { readOldSparseMap, readPaxSparseMap } from "./sparse.ts";

export const MAX_EXTENDED_HEADER = MiB;
export const MAX_PATH = 4096;
const MAX_ID = 2 ** 32 - 2;
const ZEROS = Buffer.alloc(BLOCK);

const TYPES = new Map<string, EntryType>([
  ...Object.entries(TYPE_FLAGS).map(([type, flag]) => [flag, type as EntryType] as const),
  ["\0", "file"],
  ["7", "file"],
  ["S", "file"],
]);

/** What the headers before an entry said about it. */
interface Overrides {
  records?: PaxRecords;
  path?: string;
  linkTarget?: string;
}

/** Gives each entry with `source` at its data. Data that the caller leaves unread is skipped. */
export async function* readTar(source: ByteSource): AsyncGenerator<TarEntry> {
  let overrides: Overrides = {};
  for (;;) {
    const header = await source.read(BLOCK);
    // Some writers, umoci among them, leave out the end marker and even the last padding.
    if (header.length === 0 || header.equals(ZEROS.subarray(0, header.length))) {
      if (Object.keys(overrides).length > 0) {
        throw truncated();
      }
      return;
    }
    if (header.length < BLOCK) {
      throw truncated();
    }
    verifyChecksum(header);
    const flag = header.toString("latin1", 156, 157);
    if ("xgLK".includes(flag)) {
      overrides = { ...overrides, ...(await readOverrides(flag, header, source)) };
      continue;
    }
    const entry = await readEntry(flag, header, overrides, source);
    overrides = {};
    const stored = entry.segments.reduce((sum, { length }) => sum + length, 0);
    const end = source.position + stored;
    yield entry;
    if (source.position < end) {
      await source.skip(end - source.position);
    }
    if (source.position < end) {
      throw truncated();
    }
    if (stored % BLOCK !== 0) {
      await source.skip(paddingAfter(stored));
    }
  }
}

function verifyChecksum(header: Buffer): void {
  const stated = Number.parseInt(header.toString("latin1", 148, 156), 8);
  if (stated !== checksum(header) && stated !== checksum(header, true)) {
    throw corrupt("a header fails its checksum");
  }
}

async function readOverrides(flag: string, header: Buffer, source: ByteSource): Promise<Overrides> {
  const size = numberField(header, 124, 12);
  if (size < 0 || size > MAX_EXTENDED_HEADER) {
    throw corrupt(`an extended header is larger than ${formatBytes(MAX_EXTENDED_HEADER)}`);
  }
  const body = (await readExactly(source, size + paddingAfter(size))).subarray(0, size);
  if (flag === "x") {
    return { records: parsePax(body) };
  }
  if (flag === "L") {
    return { path: textField(body, 0, size) };
  }
  // A global header applies to nothing, as in the container tools.
  return flag === "K" ? { linkTarget: textField(body, 0, size) } : {};
}

async function readEntry(
  flag: string,
  header: Buffer,
  overrides: Overrides,
  source: ByteSource,
): Promise<TarEntry> {
  const { records } = overrides;
  const pax = records && new Map(records);
  const number = (key: string, offset: number, length: number, most: number): number => {
    const value = pax?.get(key) ? decimal(pax.get(key)) : numberField(header, offset, length);
    if (value < 0 || value > most) {
      throw corrupt(`an entry's ${key} is out of range`);
    }
    return value;
  };
  const path = checkName(pax?.get("GNU.sparse.name") || pax?.get("path") || overrides.path || nameIn(header));
  const type = flag === "\0" && path.endsWith("/") ? "directory" : TYPES.get(flag);
  if (!type) {
    throw corrupt(`${showName(path)} has the unknown type ${JSON.stringify(flag)}`);
  }

  const stored = type === "file" ? number("size", 124, 12, Number.MAX_SAFE_INTEGER) : 0;
  const oldMap = flag === "S" ? await readOldSparseMap(header, source) : undefined;
  const dataStart = source.position;
  const map = oldMap ?? (records && type === "file" ? await readPaxSparseMap(records, source) : undefined);
  if (map && map.segments.reduce((sum, { length }) => sum + length, source.position - dataStart) !== stored) {
    throw corrupt(`the sparse map of ${showName(path)} does not match its data`);
  }
  // Cut to the microsecond here, since a float would round the nanoseconds up now and then.
  const exactTime = pax?.get("mtime")?.replace(/(\.\d{6})\d+$/, "$1");
  const mtime = exactTime ? Number(exactTime) : numberField(header, 136, 12);
  if (!Number.isFinite(mtime)) {
    throw corrupt(`${showName(path)} has a bad time`);
  }
  const isDevice = type === "character" || type === "block";
  return {
    path,
    type,
    linkTarget: checkName(pax?.get("linkpath") || overrides.linkTarget || textField(header, 157, 100)),
    mode: numberField(header, 100, 8) & 0o7777,
    uid: number("uid", 108, 8, MAX_ID),
    gid: number("gid", 116, 8, MAX_ID),
    mtime,
    size: map?.size ?? stored,
    segments: map?.segments ?? (stored > 0 ? [{ offset: 0, length: stored }] : []),
    major: isDevice ? number("major", 329, 8, 2 ** 12 - 1) : 0,
    minor: isDevice ? number("minor", 337, 8, 2 ** 20 - 1) : 0,
    xattrs: records && xattrsIn(records),
  };
}

function nameIn(header: Buffer): string {
  const name = textField(header, 0, 100);
  // GNU's format keeps other things where ustar has the prefix.
  const prefix = header.toString("latin1", 257, 263) === "ustar\0" ? textField(header, 345, 155) : "";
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

/** These describe the machine that built the image, so the container tools drop them too. */
const FOREIGN_XATTRS = /^(security\.selinux$|system\.nfs4_acl$|trusted\.overlay\.)/;

function xattrsIn(records: PaxRecords): Map<string, string> | undefined {
  const xattrs = records
    .filter(([key]) => key.startsWith(XATTR_PREFIX))
    .map(([key, value]) => [key.slice(XATTR_PREFIX.length), value] as const)
    .filter(([name]) => !FOREIGN_XATTRS.test(name));
  return xattrs.length > 0 ? new Map(xattrs) : undefined;
}

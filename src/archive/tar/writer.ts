import { BLOCK_BYTES, paddingAfter, type TarEntry, TYPE_FLAGS, XATTR_PREFIX } from "./entry.ts";
import { checksum, FIELDS, type Field, USTAR_MAGIC } from "./fields.ts";

export const END_OF_ARCHIVE = Buffer.alloc(2 * BLOCK_BYTES);

/** The largest size that fits the 11 octal digits of a ustar header. */
const MAX_USTAR_SIZE = 8 ** 11 - 1;

/** Encodes a pax extended header and the ustar header after it. The entry cannot be sparse. */
export function encodeHeaders(entry: TarEntry): Buffer {
  let records = paxRecord("path", entry.path);
  if (entry.linkTarget !== "") {
    records += paxRecord("linkpath", entry.linkTarget);
  }
  for (const key of ["uid", "gid", "size"] as const) {
    records += paxRecord(key, String(entry[key]));
  }
  records += paxRecord("mtime", entry.mtime.toFixed(6));
  for (const [name, value] of entry.xattrs ?? []) {
    // GNU tar reads %25 and %3D in an attribute's name as escapes.
    records += paxRecord(XATTR_PREFIX + name.replaceAll("%", "%25"), value);
  }

  return Buffer.concat([
    ustarHeader("x", { mode: 0o644, size: records.length, major: 0, minor: 0 }),
    Buffer.from(records, "latin1"),
    Buffer.alloc(paddingAfter(records.length)),
    ustarHeader(TYPE_FLAGS[entry.type], { ...entry, size: 0 }),
  ]);
}

function paxRecord(key: string, value: string): string {
  const rest = ` ${key}=${value}\n`;
  // The length counts its own digits, and adding them may make it one digit longer.
  const estimate = rest.length + String(rest.length).length;
  return `${rest.length + String(estimate).length}${rest}`;
}

function ustarHeader(
  typeFlag: string,
  values: Pick<TarEntry, "mode" | "size" | "major" | "minor">,
  name = "entry",
): Buffer {
  const block = Buffer.alloc(BLOCK_BYTES);
  const writeOctal = ({ offset, length }: Field, value: number): number =>
    block.write(value.toString(8).padStart(length - 1, "0"), offset);
  block.write(name, FIELDS.name.offset, "latin1");
  writeOctal(FIELDS.mode, values.mode);
  writeOctal(FIELDS.uid, 0);
  writeOctal(FIELDS.gid, 0);
  writeOctal(FIELDS.size, values.size);
  writeOctal(FIELDS.mtime, 0);
  block.write(typeFlag, FIELDS.typeFlag.offset);
  block.write(USTAR_MAGIC, FIELDS.magic.offset);
  block.write("00", FIELDS.version.offset);
  writeOctal(FIELDS.major, values.major);
  writeOctal(FIELDS.minor, values.minor);
  writeOctal(FIELDS.checksum, checksum(block));
  return block;
}

/** A reproducible header for a regular file: plain ustar if the path and the size fit, and otherwise pax. */
export function fileHeader(path: string, size: number): Buffer {
  const fields = { mode: 0o644, size, major: 0, minor: 0 };
  if (path.length <= FIELDS.name.length && size <= MAX_USTAR_SIZE) {
    return ustarHeader(TYPE_FLAGS.file, fields, path);
  }
  return encodeHeaders({
    ...fields,
    path,
    type: "file",
    linkTarget: "",
    uid: 0,
    gid: 0,
    mtime: 0,
    segments: [],
  });
}

export function encodeFile(path: string, content: Buffer): Buffer[] {
  return [fileHeader(path, content.length), content, Buffer.alloc(paddingAfter(content.length))];
}

import { BLOCK, paddingAfter, type TarEntry, TYPE_FLAGS, XATTR_PREFIX } from "./entry.ts";
import { checksum } from "./fields.ts";

export const END_OF_ARCHIVE = Buffer.alloc(2 * BLOCK);

/** The pax headers for an entry that is stored whole. */
export function encodeHeaders(entry: TarEntry): Buffer {
  const records = [
    record("path", entry.path),
    ...(entry.linkTarget === "" ? [] : [record("linkpath", entry.linkTarget)]),
    ...(["uid", "gid", "size"] as const).map((key) => record(key, String(entry[key]))),
    record("mtime", entry.mtime.toFixed(6)),
    // GNU tar reads %25 and %3D in an attribute's name as escapes.
    ...[...(entry.xattrs ?? [])].map(([name, value]) =>
      record(XATTR_PREFIX + name.replaceAll("%", "%25"), value),
    ),
  ].join("");
  return Buffer.concat([
    header("x", { mode: 0o644, size: records.length, major: 0, minor: 0 }),
    Buffer.from(records, "latin1"),
    Buffer.alloc(paddingAfter(records.length)),
    header(TYPE_FLAGS[entry.type], { ...entry, size: 0 }),
  ]);
}

function record(key: string, value: string): string {
  const rest = ` ${key}=${value}\n`;
  // The length counts its own digits.
  return `${rest.length + String(rest.length + String(rest.length).length).length}${rest}`;
}

function header(
  flag: string,
  fields: Pick<TarEntry, "mode" | "size" | "major" | "minor">,
  name = "entry",
): Buffer {
  const block = Buffer.alloc(BLOCK);
  const octal = (value: number, offset: number, length: number): number =>
    block.write(value.toString(8).padStart(length - 1, "0"), offset);
  block.write(name, 0, "latin1");
  octal(fields.mode, 100, 8);
  octal(0, 108, 8);
  octal(0, 116, 8);
  octal(fields.size, 124, 12);
  octal(0, 136, 12);
  block.write(flag, 156);
  block.write("ustar\u000000", 257);
  octal(fields.major, 329, 8);
  octal(fields.minor, 337, 8);
  octal(checksum(block), 148, 8);
  return block;
}

/** The header of a file in an archive of our own: plain ustar where that will do, and always the same bytes. */
export function fileHeader(path: string, size: number): Buffer {
  const fields = { mode: 0o644, size, major: 0, minor: 0 };
  if (path.length <= 100 && size < 8 ** 11) {
    return header(TYPE_FLAGS.file, fields, path);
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

export type EntryType = "file" | "directory" | "symlink" | "hardlink" | "character" | "block" | "fifo";

/** A run of stored bytes, and where in the file it belongs. What lies between runs is a hole. */
export interface Segment {
  readonly offset: number;
  readonly length: number;
}

/** Names are byte strings, one character a byte, since a file's name need not be valid UTF-8. */
export interface TarEntry {
  readonly path: string;
  readonly type: EntryType;
  readonly linkTarget: string;
  readonly mode: number;
  readonly uid: number;
  readonly gid: number;
  /** In seconds, maybe fractional. */
  readonly mtime: number;
  readonly size: number;
  readonly segments: readonly Segment[];
  readonly major: number;
  readonly minor: number;
  readonly xattrs?: ReadonlyMap<string, string>;
}

export const BLOCK = 512;

export const TYPE_FLAGS: Readonly<Record<EntryType, string>> = {
  file: "0",
  hardlink: "1",
  symlink: "2",
  character: "3",
  block: "4",
  directory: "5",
  fifo: "6",
};

export const XATTR_PREFIX = "SCHILY.xattr.";

export function paddingAfter(bytes: number): number {
  return (BLOCK - (bytes % BLOCK)) % BLOCK;
}

export function toByteString(text: string): string {
  return Buffer.from(text).toString("latin1");
}

/** A byte string as people should see it. */
export function showName(name: string): string {
  return JSON.stringify(Buffer.from(name.slice(0, 300), "latin1").toString());
}

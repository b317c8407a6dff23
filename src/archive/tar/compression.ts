import { compressionOf } from "../compression.ts";

const XZ_MAGIC_HEX = "fd377a585a00";

/** The compression of a tar file, by its first bytes. Each is named after the tool that undoes it. */
export function tarCompressionOf(head: Buffer): "gzip" | "zstd" | "xz" | "bzip2" | undefined {
  if (head.toString("hex", 0, 6) === XZ_MAGIC_HEX) {
    return "xz";
  }
  if (/^BZh[1-9]/.test(head.toString("latin1", 0, 4))) {
    return "bzip2";
  }
  return compressionOf(head);
}

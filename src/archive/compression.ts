export type Compression = "gzip" | "zstd";

/** How many bytes `compressionOf` needs. */
export const MAGIC_BYTES = 4;

/** Detects compression by the magic number in the first bytes, since media types are often wrong. */
export function compressionOf(head: Buffer): Compression | undefined {
  const magic = head.toString("hex", 0, MAGIC_BYTES);
  if (magic.startsWith("1f8b08")) {
    return "gzip";
  }
  // A zstd stream starts with a data frame or with a skippable frame.
  return /^(28b52ffd|5.2a4d18)$/.test(magic) ? "zstd" : undefined;
}

/** How much a Linux system grows when it is decompressed. */
export const TYPICAL_COMPRESSION_RATIO = 2.9;

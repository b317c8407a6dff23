export type Compression = "gzip" | "zstd";

/** By the first bytes, since media types are often wrong about it. */
export function compressionOf(head: Buffer): Compression | undefined {
  const magic = head.toString("hex", 0, 4);
  if (magic.startsWith("1f8b08")) {
    return "gzip";
  }
  // A frame, or a skippable frame.
  return /^(28b52ffd|5.2a4d18)$/.test(magic) ? "zstd" : undefined;
}

/** How much a Linux system grows when it is decompressed. */
export const TYPICAL_COMPRESSION_RATIO = 2.9;

// How much an archive may grow where it has to be decompressed onto a disk before it can be checked.

import { InstallerError } from "../core/errors.ts";
import { formatBytes, MiB } from "../core/sizes.ts";

/** A system grows about five times. */
const MAX_RATIO = 100;
const ALLOWANCE_BYTES = 64 * MiB;

export function checkGrowth(compressedBytes: number, bytes: number): void {
  const limit = compressedBytes * MAX_RATIO + ALLOWANCE_BYTES;
  if (bytes > limit) {
    throw new InstallerError(
      "content",
      `it grows past ${formatBytes(limit)}, the limit for an archive of its size`,
      {
        hint: "if it is meant to, decompress it first",
      },
    );
  }
}

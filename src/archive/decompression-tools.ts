// Starts the tools that decompress outside bytes. A zstd or xz stream names the size of its window, which is the
// history that the tool keeps in memory. A few kilobytes can ask for gigabytes, so the window is limited here.

import { InstallerError } from "../core/errors.ts";
import { formatBytes, GiB, MiB } from "../core/sizes.ts";
import type { Host } from "../system/exec/host.ts";
import type { Pipe, RunOptions, RunResult } from "../system/exec/run.ts";
import { hasTool } from "../system/exec/tools.ts";

/** What `zstd --ultra -22` and `zstd --long` need, and the most that zstd takes unasked. `xz -9` needs half. */
export const MAX_WINDOW_BYTES = 128 * MiB;
const LARGEST_ZSTD_WINDOW_BYTES = 2 * GiB;
/** xz's limit also counts the decoder's own state. */
const XZ_STATE_BYTES = 2 * MiB;
/** For zstd's buffers and the stacks of its threads. */
const ZSTD_OVERHEAD_BYTES = 96 * MiB;
/** What zstd says, what xz says, and what zstd says when an xz stream in its input is refused memory. */
const WINDOW_REFUSED = /Frame requires too much memory|Memory usage limit reached|lzma_code decoding error 5/;
const WINDOW_HINT =
  "decompress it first (zstd -d --long=31, or xz -d), or make it again with at most zstd --long=27 or xz -9";

export interface DecompressionOptions extends RunOptions {
  readonly arguments?: readonly string[];
  readonly maxWindowBytes?: number;
  /** The caller stops the tool after this much output. A window takes memory only as the output fills it. */
  readonly maxOutputBytes?: number;
  /** The size of the file that zstd loads for `--patch-from`. */
  readonly referenceBytes?: number;
}

/** The tool reads stdin and writes stdout. Its result is returned whatever the exit status. */
export function startDecompression(host: Host, tool: string, options: DecompressionOptions = {}): Pipe {
  const command = [
    ...limitedCommand(tool, options),
    "--decompress",
    "--stdout",
    ...(options.arguments ?? []),
  ];
  return host.pipe(command, { ...options, name: tool, accept: "all" });
}

function limitedCommand(tool: string, options: DecompressionOptions): string[] {
  const { maxWindowBytes = MAX_WINDOW_BYTES, maxOutputBytes = Number.POSITIVE_INFINITY } = options;
  const needsLimit = maxOutputBytes > maxWindowBytes;
  if (tool === "xz" && needsLimit) {
    return [tool, `--memlimit-decompress=${maxWindowBytes + XZ_STATE_BYTES}`];
  }
  if (tool !== "zstd") {
    return [tool];
  }

  const windowBytes = Math.min(
    needsLimit ? maxWindowBytes : Number.POSITIVE_INFINITY,
    LARGEST_ZSTD_WINDOW_BYTES,
  );
  const zstd = [tool, "--quiet", `--memory=${windowBytes}`];
  // A missing zstd is reported by name only if it is started directly.
  if (!needsLimit || !hasTool("prlimit") || !hasTool(tool)) {
    return zstd;
  }
  // zstd also decodes xz and lzma streams that follow a frame, and does not hold those to --memory.
  const { referenceBytes = 0 } = options;
  return ["prlimit", `--data=${windowBytes + referenceBytes + ZSTD_OVERHEAD_BYTES}:`, "--", ...zstd];
}

/** Throws if the tool failed because the stream's window is past the limit. */
export function checkWindow(
  { status, mentions }: RunResult,
  maxWindowBytes = MAX_WINDOW_BYTES,
  hint = WINDOW_HINT,
): void {
  if (status !== 0 && mentions(WINDOW_REFUSED)) {
    throw new InstallerError(
      "content",
      `it is compressed with a window larger than ${formatBytes(maxWindowBytes)}, the limit`,
      { hint },
    );
  }
}

import { InstallerError } from "../../core/errors.ts";
import { formatBytes, MiB } from "../../core/sizes.ts";

const MAX_LINES = 200_000;
const MAX_TOTAL_BYTES = 32 * MiB;
const NEWLINE = 0x0a;

/** Bounds the text that checks read from one image. They keep it, and make several objects of each line. */
export class TextBudget {
  readonly #countedPaths = new Set<string>();
  #totalBytes = 0;

  count(path: string, content: Buffer): void {
    if (this.#countedPaths.has(path)) {
      return;
    }
    if (this.#totalBytes + content.length > MAX_TOTAL_BYTES) {
      throw new InstallerError(
        "content",
        `with ${JSON.stringify(path)}, the settings to examine are past the limit of ${formatBytes(MAX_TOTAL_BYTES)}`,
      );
    }
    if (hasTooManyLines(content)) {
      throw new InstallerError("content", `${JSON.stringify(path)} is past the limit of ${MAX_LINES} lines`);
    }
    this.#totalBytes += content.length;
    this.#countedPaths.add(path);
  }
}

function hasTooManyLines(content: Buffer): boolean {
  let lines = 0;
  for (
    let at = content.indexOf(NEWLINE);
    at >= 0 && lines <= MAX_LINES;
    at = content.indexOf(NEWLINE, at + 1)
  ) {
    lines++;
  }
  return lines > MAX_LINES;
}

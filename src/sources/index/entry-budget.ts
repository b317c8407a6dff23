import { showName } from "../../archive/tar/entry.ts";
import { MAX_PATH } from "../../archive/tar/reader.ts";
import { InstallerError } from "../../core/errors.ts";
import { formatBytes, MiB } from "../../core/sizes.ts";

const MAX_ENTRIES = 2_000_000;
const MAX_NAME_BYTES = 256 * MiB;

/** Bounds the time and memory of a walk through an image, whose folders may be corrupt and form a loop. */
export class EntryBudget {
  #entries = 0;
  #nameBytes = 0;

  count(path: string): void {
    if (path.length > MAX_PATH) {
      throw new InstallerError("content", `the path ${showName(path)} is longer than ${MAX_PATH} bytes`);
    }
    this.#entries++;
    this.countText(path);
  }

  /** For other text that is kept, such as a symlink's target. */
  countText(text: string): void {
    this.#nameBytes += text.length;
    if (this.#entries > MAX_ENTRIES || this.#nameBytes > MAX_NAME_BYTES) {
      throw new InstallerError(
        "content",
        `it is past the limit of ${MAX_ENTRIES} entries, or of ${formatBytes(MAX_NAME_BYTES)} in their paths`,
      );
    }
  }
}

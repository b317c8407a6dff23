import { closeSync, copyFileSync, lstatSync, openSync, readSync, rmSync, statSync } from "node:fs";
import { ignoring } from "../../core/errors.ts";
import { KiB } from "../../core/sizes.ts";

const CHUNK_BYTES = 256 * KiB;
const [chunkA, chunkB] = [Buffer.allocUnsafe(CHUNK_BYTES), Buffer.allocUnsafe(CHUNK_BYTES)];

/** Spares the disk a write if `to` is such a copy already. Whatever else is there is replaced. */
export function copyIfDifferent(from: string, to: string): void {
  if (from === to) {
    return;
  }
  const existing = lstatSync(to, { throwIfNoEntry: false });
  const mayBeSame =
    existing?.isFile() && existing.uid === process.geteuid?.() && existing.size === statSync(from).size;
  if (!mayBeSame || !ignoring(["EIO"], () => haveSameContent(from, to))) {
    rmSync(to, { recursive: true, force: true });
    copyFileSync(from, to);
  }
}

function haveSameContent(first: string, second: string): boolean {
  const [a, b] = [openSync(first, "r"), openSync(second, "r")];
  try {
    for (;;) {
      const bytes = chunkA.subarray(0, readSync(a, chunkA));
      if (!bytes.equals(chunkB.subarray(0, readSync(b, chunkB)))) {
        return false;
      }
      if (bytes.length === 0) {
        return true;
      }
    }
  } finally {
    closeSync(a);
    closeSync(b);
  }
}

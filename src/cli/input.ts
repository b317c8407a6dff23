import { InstallerError, reasonOf } from "../core/errors.ts";
import { openInput, readUpTo } from "../core/read-input.ts";
import { MAX_RECIPE_BYTES } from "../recipe/document.ts";

export function displayName(path: string): string {
  return path === "-" ? "stdin" : path;
}

/** A file, or stdin for `-`. Of one that is too large, enough for the parser to refuse it. */
export async function readDocument(path: string, what: string, signal: AbortSignal): Promise<Buffer> {
  try {
    return await readUpTo(path === "-" ? process.stdin : openInput(path), MAX_RECIPE_BYTES, signal);
  } catch (cause) {
    signal.throwIfAborted();
    throw new InstallerError("content", `cannot read ${what} ${displayName(path)}: ${reasonOf(cause)}`, {
      cause,
    });
  }
}

import { InstallerError, reasonOf } from "../core/errors.ts";
import { openInput, readUpTo } from "../core/read-input.ts";
import { MAX_RECIPE_BYTES } from "../recipe/document.ts";

export function displayName(path: string): string {
  return path === "-" ? "stdin" : path;
}

/** Reads a file, or stdin for `-`. It stops just past the size limit, which the parser then reports. */
export async function readDocument(path: string, description: string, signal: AbortSignal): Promise<Buffer> {
  try {
    return await readUpTo(path === "-" ? process.stdin : openInput(path), MAX_RECIPE_BYTES, signal);
  } catch (cause) {
    signal.throwIfAborted();
    const message = `cannot read ${description} ${displayName(path)}: ${reasonOf(cause)}`;
    throw new InstallerError("content", message, { cause });
  }
}

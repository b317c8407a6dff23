import { InstallerError } from "../../core/errors.ts";
import { formatBytes } from "../../core/sizes.ts";
import { type FileQuery, MAX_QUERIED_FILE_BYTES, MAX_QUERY_BYTES } from "../reader.ts";
import type { ImageContents, KeepsContent } from "./contents.ts";

/** Reads a whole archive, or all of an image's layers, and keeps the content of the files that `keeps` picks. */
export type Scan = (keeps: KeepsContent) => Promise<ImageContents>;

/** Answers a query from an archive. */
export async function readByScanning(scan: Scan, query: FileQuery): Promise<(Buffer | undefined)[]> {
  return answerFrom(await scan(keepsLikelyFiles(query)), scan, query);
}

/** Picks files for a first pass. Those past the limits are left out, since they may turn out not to be needed. */
export function keepsLikelyFiles(query: Pick<FileQuery, "mayHoldContent">): KeepsContent {
  let keptBytes = 0;
  return (path, size) => {
    const fits = size <= MAX_QUERIED_FILE_BYTES && keptBytes + size <= MAX_QUERY_BYTES;
    const keeps = fits && query.mayHoldContent(path, size);
    keptBytes += keeps ? size : 0;
    return keeps;
  };
}

/** Takes a second pass only if the first did not keep a file that is needed, as when a link leads to it. */
export async function answerFrom(
  firstPass: ImageContents,
  scan: Scan,
  query: FileQuery,
): Promise<(Buffer | undefined)[]> {
  const main = firstPass.read(query.mainPath);
  if (hasContent(main)) {
    return [main];
  }
  const paths = query.paths((folder) => firstPass.list(folder));
  if (paths.every((path) => firstPass.read(path) || !firstPass.has(path))) {
    return paths.map((path) => firstPass.read(path));
  }

  const limitByOrigin = new Map(paths.map((path) => [firstPass.originOf(path), query.maxBytes(path)]));
  firstPass.forgetContent();
  // A later layer's file replaces an earlier one's, in memory too.
  const keptSizes = new Map<string, number>();
  let keptBytes = 0;
  const secondPass = await scan((path, size) => {
    if (size > (limitByOrigin.get(path) ?? -1)) {
      return false;
    }
    keptBytes += size - (keptSizes.get(path) ?? 0);
    keptSizes.set(path, size);
    checkQueriedBytes(path, keptBytes);
    return true;
  });
  return paths.map((path) => secondPass.read(path));
}

/** Whether the file has more than blanks. */
export function hasContent(file: Buffer | undefined): boolean {
  const SPACE = 0x20;
  return file?.some((byte) => byte > SPACE || byte === 0) ?? false;
}

/** `totalBytes` is what a query has read, up to and with the file at `path`. */
export function checkQueriedBytes(path: string, totalBytes: number): void {
  if (totalBytes > MAX_QUERY_BYTES) {
    throw new InstallerError(
      "content",
      `${JSON.stringify(path)}, with the files that belong to it, is larger than ${formatBytes(MAX_QUERY_BYTES)}`,
    );
  }
}

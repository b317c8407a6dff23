import type { FileQuery } from "../reader.ts";
import type { ImageContents } from "./contents.ts";

/** Reads a whole archive, or all of an image's layers, and keeps the content of the files that `keeps` picks. */
export type Scan = (keeps: (path: string) => boolean) => Promise<ImageContents>;

/** Answers a query from an archive. That takes a second pass only if a link leads to a file that the first did not keep. */
export async function readByScanning(scan: Scan, query: FileQuery): Promise<(Buffer | undefined)[]> {
  const firstPass = await scan(query.mayHoldContent);
  const paths = query.paths((folder) => firstPass.list(folder));
  const origins = new Set(paths.map((path) => firstPass.originOf(path)));
  const hasAll = [...origins].every((path) => query.mayHoldContent(path));
  const contents = hasAll ? firstPass : await scan((path) => origins.has(path));
  return paths.map((path) => contents.read(path));
}

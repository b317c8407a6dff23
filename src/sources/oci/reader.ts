// Reads a few files from an OCI image, and fetches no more of its layers than that takes.

import type { TarEntry } from "../../archive/tar/entry.ts";
import { isWithin } from "../../core/paths.ts";
import type { SourceOptions } from "../../net/options.ts";
import { readImage } from "../../oci/image.ts";
import type { Layer } from "../../oci/layers.ts";
import { layersOf } from "../../oci/layers.ts";
import { openStore } from "../../oci/open-store.ts";
import { parseReference } from "../../oci/reference.ts";
import type { Host } from "../../system/exec/host.ts";
import type { FileQuery, ImageReader } from "../reader.ts";
import { ImageContents } from "../tree/contents.ts";
import { readByScanning } from "../tree/query.ts";
import { OPAQUE_WHITEOUT, WHITEOUT_PREFIX } from "../tree/tree-writer.ts";

export async function openOciReader(
  host: Host,
  source: string,
  options: SourceOptions,
  architecture: string | undefined,
): Promise<ImageReader> {
  const store = await openStore(host, parseReference(source), options);
  const image = await readImage(store, architecture);
  const layers = layersOf(image);
  return {
    digest: async () => image.digest,
    async read(query) {
      const main = await mainFileFromTop(host, layers, query);
      return main ? [main] : readByScanning((keeps) => ImageContents.scan(host, layers, keeps), query);
    },
  };
}

/**
 * The query's main file from the topmost layer that has it. Undefined if the file is blank, or if a link or a
 * whiteout makes the answer depend on lower layers.
 */
async function mainFileFromTop(
  host: Host,
  layers: readonly Layer[],
  query: FileQuery,
): Promise<Buffer | undefined> {
  for (const layer of layers.toReversed()) {
    let needsLowerLayers = false;
    const contents = await ImageContents.scan(host, [layer], query.mayHoldContent, (path, entry) => {
      needsLowerLayers ||= mayRedirect(path, entry, query);
    });
    if (needsLowerLayers) {
      return undefined;
    }
    const content = contents.read(query.mainPath);
    if (content !== undefined) {
      return content.toString().trim() ? content : undefined;
    }
  }
  return undefined;
}

/** Whether an entry may change what the main file's path leads to, other than by plainly being that file. */
function mayRedirect(path: string, { type }: TarEntry, { mainPath, mayBeAlias }: FileQuery): boolean {
  // For a whiteout, the path that it hides.
  const affected = path.replace(`/${OPAQUE_WHITEOUT}`, "").replace(`/${WHITEOUT_PREFIX}`, "/") || "/";
  if (!isWithin(mainPath, affected)) {
    return mayBeAlias(path) && type !== "directory";
  }
  const isWhiteout = affected !== path;
  const plainType = path === mainPath ? "file" : "directory";
  return isWhiteout || type !== plainType;
}

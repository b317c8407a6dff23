import type { LocalReference } from "../reference.ts";
import { blobPath } from "./digest.ts";
import { dockerArchiveStore } from "./docker-archive.ts";
import { archiveFiles, type FileSet, folderFiles } from "./file-sets.ts";
import { type ImageStore, notOneImage, readVerified } from "./image.ts";
import { collectDocument, type Descriptor, malformed, parseManifest, REF_NAME } from "./manifest.ts";

export async function openLocalStore({ kind, path, tag }: LocalReference): Promise<ImageStore> {
  switch (kind) {
    case "oci":
      return layoutStore(folderFiles(path), tag);
    case "oci-archive":
      return layoutStore(await archiveFiles(path), tag);
    case "docker-archive":
      return dockerArchiveStore(await archiveFiles(path), tag);
    case "dir":
      return directoryStore(folderFiles(path));
  }
}

function layoutStore(files: FileSet, tag: string | undefined): ImageStore {
  const blob = ({ digest }: Descriptor): AsyncIterable<Buffer> => files.read(blobPath(digest));
  return {
    async top() {
      const bytes = await collectDocument(files.read("index.json"), "index.json");
      const index = parseManifest(bytes, "index.json");
      if (!("manifests" in index)) throw malformed("index.json", "it lists no manifests");
      const tagOf = ({ annotations }: Descriptor): unknown => annotations?.[REF_NAME];
      const named = index.manifests.filter((entry) => tag === undefined || tagOf(entry) === tag);
      const [only] = named;
      if (only && named.length === 1) return readVerified(blob(only), only, "the manifest");
      // One image for several platforms, listed in the layout's own index.
      if (new Set(named.map(tagOf)).size === 1 && named.every(({ platform }) => platform)) {
        return Buffer.from(JSON.stringify({ manifests: named }));
      }
      throw notOneImage(tag, named.length, index.manifests.map(tagOf));
    },
    manifest: blob,
    blob,
    blobSize: ({ digest }) => files.size(blobPath(digest)),
  };
}

/** skopeo's `dir:` form, with each blob named by its digest's hex. */
function directoryStore(files: FileSet): ImageStore {
  const hex = ({ digest }: Descriptor): string => digest.slice(digest.indexOf(":") + 1);
  return {
    top: () => collectDocument(files.read("manifest.json"), "manifest.json"),
    manifest: (descriptor) => files.read(`${hex(descriptor)}.manifest.json`),
    blob: (descriptor) => files.read(hex(descriptor)),
    blobSize: (descriptor) => files.size(hex(descriptor)),
  };
}

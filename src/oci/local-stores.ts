import { collectDocument, malformed } from "../core/documents.ts";
import { blobPath } from "./digest.ts";
import { dockerArchiveStore } from "./docker-archive.ts";
import { archiveFiles, type FileSet, folderFiles } from "./file-sets.ts";
import { attachmentTag, type ImageStore, notOneImage, readVerified } from "./image.ts";
import { type Descriptor, parseManifest, REF_NAME } from "./manifest.ts";
import type { LocalReference } from "./reference.ts";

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
  const tagOf = ({ annotations }: Descriptor): unknown => annotations?.[REF_NAME];
  const entriesIn = (bytes: Buffer, what: string): readonly Descriptor[] => {
    const index = parseManifest(bytes, what);
    if ("manifests" in index) {
      return index.manifests;
    }
    throw malformed(what, "it lists no manifests");
  };
  const entries = async (): Promise<readonly Descriptor[]> =>
    entriesIn(await collectDocument(files.read("index.json"), "index.json"), "index.json");
  /** `cosign save` and oras list them without a tag. */
  const isAttachment = (entry: Descriptor): boolean =>
    /^sha256-[0-9a-f]{64}(\.\w+)?$/.test(String(tagOf(entry))) ||
    /\/(sigs|atts)$/.test(String(entry.annotations?.kind)) ||
    (entry.artifactType !== undefined && tagOf(entry) === undefined);
  return {
    async *attachments(digest) {
      for (const entry of (await entries()).filter(isAttachment)) {
        const name = String(tagOf(entry) ?? `${attachmentTag(digest)}.`);
        if (!name.startsWith(attachmentTag(digest))) {
          continue;
        }
        const bytes = await readVerified(blob(entry), entry, "a signature's manifest");
        if (name.includes(".")) {
          yield bytes;
        } else {
          for (const referrer of entriesIn(bytes, name)) {
            yield await readVerified(blob(referrer), referrer, "a referrer");
          }
        }
      }
    },
    async top() {
      const all = await entries();
      const named = all.filter((entry) => (tag === undefined ? !isAttachment(entry) : tagOf(entry) === tag));
      const [only] = named;
      if (only && named.length === 1) {
        return readVerified(blob(only), only, "the manifest");
      }
      // One image for several platforms, listed in the layout's own index.
      if (new Set(named.map(tagOf)).size === 1 && named.every(({ platform }) => platform)) {
        return Buffer.from(JSON.stringify({ manifests: named }));
      }
      throw notOneImage(tag, named.length, all.map(tagOf));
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

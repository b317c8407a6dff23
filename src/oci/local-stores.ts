// The image stores on this machine: OCI layouts, as folders or archives, and skopeo's `dir:` form.

import { collectDocument, malformed } from "../core/documents.ts";
import { blobPath, digestHex } from "./digest.ts";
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
  return {
    topManifest: () => readTaggedManifest(files, tag),
    manifest: blob,
    blob,
    blobSize: ({ digest }) => files.size(blobPath(digest)),
    attachments: (digest) => readAttachments(files, digest),
  };
}

/** Returns the manifest or index with this tag or, without a tag, that of the layout's only image. */
async function readTaggedManifest(files: FileSet, tag: string | undefined): Promise<Buffer> {
  const entries = await readLayoutIndex(files);
  const matches = entries.filter((entry) =>
    tag === undefined ? !isAttachment(entry) : tagOf(entry) === tag,
  );
  if (matches[0] && matches.length === 1) {
    return readDocument(files, matches[0], "the manifest");
  }
  // index.json may list the platforms of one image directly, with no index of that image's own.
  const shareOneTag = new Set(matches.map(tagOf)).size === 1;
  if (shareOneTag && matches.every(({ platform }) => platform)) {
    return Buffer.from(JSON.stringify({ manifests: matches }));
  }
  throw notOneImage(tag, matches.length, entries.map(tagOf));
}

async function* readAttachments(files: FileSet, digest: string): AsyncGenerator<Buffer> {
  const entries = await readLayoutIndex(files);
  for (const entry of entries.filter(isAttachment)) {
    // An attachment without a tag may belong to any image, so it is treated like one of cosign's tags.
    const tag = String(tagOf(entry) ?? `${attachmentTag(digest)}.`);
    if (!tag.startsWith(attachmentTag(digest))) {
      continue;
    }

    const bytes = await readDocument(files, entry, "a signature's manifest");
    // A tag with a suffix such as ".sig" names a manifest; the bare tag names an index of referrers.
    if (tag.includes(".")) {
      yield bytes;
      continue;
    }
    for (const referrer of parseIndexEntries(bytes, tag)) {
      yield await readDocument(files, referrer, "a referrer");
    }
  }
}

/** Whether an entry is a signature or another artifact. `cosign save` and oras list those without a tag. */
function isAttachment(entry: Descriptor): boolean {
  const hasAttachmentTag = /^sha256-[0-9a-f]{64}(\.\w+)?$/.test(String(tagOf(entry)));
  const isFromCosignSave = /\/(sigs|atts)$/.test(String(entry.annotations?.kind));
  const isUntaggedArtifact = entry.artifactType !== undefined && tagOf(entry) === undefined;
  return hasAttachmentTag || isFromCosignSave || isUntaggedArtifact;
}

function tagOf({ annotations }: Descriptor): unknown {
  return annotations?.[REF_NAME];
}

function readDocument(files: FileSet, descriptor: Descriptor, what: string): Promise<Buffer> {
  return readVerified(files.read(blobPath(descriptor.digest)), descriptor, what);
}

async function readLayoutIndex(files: FileSet): Promise<readonly Descriptor[]> {
  return parseIndexEntries(await collectDocument(files.read("index.json"), "index.json"), "index.json");
}

function parseIndexEntries(bytes: Buffer, what: string): readonly Descriptor[] {
  const index = parseManifest(bytes, what);
  if ("manifests" in index) {
    return index.manifests;
  }
  throw malformed(what, "it lists no manifests");
}

/** skopeo's `dir:` form, with each blob named by its digest's hex. */
function directoryStore(files: FileSet): ImageStore {
  return {
    topManifest: () => collectDocument(files.read("manifest.json"), "manifest.json"),
    manifest: ({ digest }) => files.read(`${digestHex(digest)}.manifest.json`),
    blob: ({ digest }) => files.read(digestHex(digest)),
    blobSize: ({ digest }) => files.size(digestHex(digest)),
  };
}

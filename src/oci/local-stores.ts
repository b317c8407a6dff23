// The image stores on this machine: OCI layouts, as folders or archives, and skopeo's `dir:` form.

import { existsSync } from "node:fs";
import { join } from "node:path";
import { collectDocument, malformed } from "../core/documents.ts";
import { fromEach } from "../core/iterables.ts";
import { textOf } from "../core/json.ts";
import type { Host } from "../system/exec/host.ts";
import { exportFromStorage } from "./containers-storage.ts";
import { blobPath, digestHex, digestOf } from "./digest.ts";
import { dockerArchiveStore } from "./docker-archive.ts";
import { archiveFiles, type FileSet, folderFiles } from "./file-sets.ts";
import { attachmentTag, type ImageStore, notOneImage, readVerified } from "./image.ts";
import { type Descriptor, parseManifest, REF_NAME } from "./manifest.ts";
import { isSameImageName, type LocalReference, type StorageReference } from "./reference.ts";

export async function openLocalStore(
  host: Host,
  reference: LocalReference | StorageReference,
): Promise<ImageStore> {
  switch (reference.kind) {
    case "oci":
      return layoutStore(folderFiles(reference.path), reference.tag);
    case "oci-archive":
      return layoutStore(await archiveFiles(host, reference.path), reference.tag);
    case "docker-archive":
      return dockerArchiveStore(await archiveFiles(host, reference.path), reference.tag);
    case "dir":
      return directoryStore(folderFiles(reference.path));
    case "containers-storage":
      return layoutStore(folderFiles(await exportFromStorage(host, reference)), undefined);
  }
}

function layoutStore(files: FileSet, tag: string | undefined): ImageStore {
  const blob = ({ digest }: Descriptor): AsyncIterable<Buffer> => files.read(blobPath(digest));
  return {
    path: files.path,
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
  const matches = entriesNamed(entries, tag);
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

/** `@N` is the Nth entry, from 0. `docker save` keeps the whole name in an annotation of containerd's. */
function entriesNamed(entries: readonly Descriptor[], tag: string | undefined): readonly Descriptor[] {
  if (tag === undefined) {
    return entries.filter((entry) => !isAttachment(entry));
  }
  if (/^@\d+$/.test(tag)) {
    return entries.filter((_, index) => index === Number(tag.slice(1)));
  }
  const tagged = entries.filter((entry) => tagOf(entry) === tag);
  const hasName = ({ annotations }: Descriptor): boolean =>
    [REF_NAME, "io.containerd.image.name"].some((key) =>
      isSameImageName(textOf(annotations?.[key] ?? ""), tag),
    );
  return tagged.length > 0 ? tagged : entries.filter(hasName);
}

async function* readAttachments(files: FileSet, digest: string): AsyncGenerator<Buffer> {
  const entries = (await readLayoutIndex(files)).filter(isAttachment);
  yield* fromEach(entries, (entry) => readAttachment(files, entry, digest));
}

async function* readAttachment(files: FileSet, entry: Descriptor, digest: string): AsyncGenerator<Buffer> {
  // An attachment without a tag may belong to any image, so it is treated like one of cosign's tags.
  const tag = textOf(tagOf(entry) ?? `${attachmentTag(digest)}.`);
  if (!tag.startsWith(attachmentTag(digest))) {
    return;
  }
  const bytes = await readDocument(files, entry, "a signature's manifest");
  // A tag with a suffix such as ".sig" names a manifest; the bare tag names an index of referrers.
  if (tag.includes(".")) {
    yield bytes;
    return;
  }
  yield* fromEach(parseIndexEntries(bytes, tag), async function* (referrer) {
    yield await readDocument(files, referrer, "a referrer");
  });
}

/** Whether an entry is a signature or another artifact. `cosign save` and oras list those without a tag. */
function isAttachment(entry: Descriptor): boolean {
  const hasAttachmentTag = /^sha256-[0-9a-f]{64}(\.\w+)?$/.test(textOf(tagOf(entry)));
  const isFromCosignSave = /\/(sigs|atts)$/.test(textOf(entry.annotations?.kind));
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
  const topManifest = (): Promise<Buffer> => collectDocument(files.read("manifest.json"), "manifest.json");
  return {
    path: files.path,
    topManifest,
    async *signatureFiles(digest) {
      const stem = digestOf(await topManifest()) === digest ? "" : `${digestHex(digest)}.`;
      for (let number = 1; existsSync(join(files.path, `${stem}signature-${number}`)); number++) {
        yield await collectDocument(files.read(`${stem}signature-${number}`), "a signature");
      }
    },
    manifest: ({ digest }) => files.read(`${digestHex(digest)}.manifest.json`),
    blob: ({ digest }) => files.read(digestHex(digest)),
    blobSize: ({ digest }) => files.size(digestHex(digest)),
  };
}

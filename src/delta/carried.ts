import { Readable } from "node:stream";
import { asInstallerError } from "../core/errors.ts";
import { isObject, memberAt, objectIn } from "../core/json.ts";
import { checkVersion } from "../core/version.ts";
import { blobOfBytes } from "../oci/blobs.ts";
import { digestOf } from "../oci/digest.ts";
import type { ImageToWrite } from "../oci/export.ts";
import { attachmentTag, type ImageStore, type OciImage, readVerified } from "../oci/image.ts";
import { type Descriptor, MEDIA_TYPES, mediaTypeOf, parseManifest, toDescriptor } from "../oci/manifest.ts";
import type { Host } from "../system/exec/host.ts";
import { isSignatureLayer } from "../trust/image-signatures.ts";
import { damaged } from "./model.ts";

/** An image's signatures, as they travel with its delta. */
export interface Carried {
  /** From the one that was named down to the one that lists the image, since any of them may be what is signed. */
  readonly indexes: readonly Buffer[];
  /** The signatures' manifests, by the digest that they are about. */
  readonly attachments: readonly { readonly subject: string; readonly bytes: Buffer }[];
  readonly blobs: readonly Buffer[];
}

const VERSION = 1;

/** Undefined for an image that is not signed. */
export async function collectCarried(
  host: Host,
  { store, manifests }: OciImage,
): Promise<Carried | undefined> {
  const attachments: Carried["attachments"][number][] = [];
  const blobs = new Map<string, Buffer>();
  try {
    for (const subject of manifests.map(digestOf)) {
      for await (const bytes of store.attachments?.(subject) ?? []) {
        const { layers, config, subject: named } = objectIn(bytes.toString());
        const isAboutAnother = isObject(named) && named.digest !== subject;
        if (
          isAboutAnother ||
          !Array.isArray(layers) ||
          !layers.some((layer) => isSignatureLayer(memberAt(layer, "mediaType")))
        ) {
          continue;
        }
        for (const blob of [config, ...layers].map((value) =>
          toDescriptor(value, "a signature's manifest"),
        )) {
          blobs.set(blob.digest, await readVerified(store.blob(blob), blob, "a signature"));
        }
        attachments.push({ subject, bytes });
      }
    }
  } catch (error) {
    host.signal.throwIfAborted();
    host.warn(`some of the image's signatures may be left out: ${asInstallerError(error).message}`);
  }
  return attachments.length > 0
    ? { indexes: manifests.slice(0, -1), attachments, blobs: [...blobs.values()] }
    : undefined;
}

export function encodeCarried({ indexes, attachments, blobs }: Carried): Buffer {
  const text = (bytes: Buffer): string => bytes.toString("base64");
  const listed = attachments.map(({ subject, bytes }) => ({ subject, manifest: text(bytes) }));
  return Buffer.from(
    JSON.stringify({
      version: VERSION,
      indexes: indexes.map(text),
      attachments: listed,
      blobs: blobs.map(text),
    }),
  );
}

/** An index counts for the image only if it leads to it. */
export function decodeCarried(bytes: Buffer, imageDigest: string): Carried {
  const stored = objectIn(bytes.toString());
  checkVersion("the delta's list of signatures", stored.version, VERSION);
  const list = (key: string): unknown[] => (Array.isArray(stored[key]) ? stored[key] : []);
  const decoded = (text: unknown): Buffer => Buffer.from(String(text), "base64");
  const indexes = list("indexes").map(decoded);
  for (const [position, index] of indexes.entries()) {
    const next = indexes[position + 1];
    const wanted = next ? digestOf(next) : imageDigest;
    const parsed = parseManifest(index, "a carried index");
    if (!("manifests" in parsed && parsed.manifests.some(({ digest }) => digest === wanted))) {
      throw damaged("a signed index does not list the image");
    }
  }
  const attachments = list("attachments").map((item) => ({
    subject: String(memberAt(item, "subject")),
    bytes: decoded(memberAt(item, "manifest")),
  }));
  if (!attachments.every(({ subject }) => [imageDigest, ...indexes.map(digestOf)].includes(subject))) {
    throw damaged("a signature is about another image");
  }
  return { indexes, attachments, blobs: list("blobs").map(decoded) };
}

/** What checking an image's signature needs, from the delta alone. */
export function signedView(
  manifest: Buffer,
  carried: Carried | undefined,
): Pick<OciImage, "store" | "manifests"> {
  const find = ({ digest }: Descriptor): Buffer => {
    const bytes = carried?.blobs.find((blob) => digestOf(blob) === digest);
    if (!bytes) {
      throw damaged(`it lacks the signature ${digest}`);
    }
    return bytes;
  };
  const manifests = [...(carried?.indexes ?? []), manifest];
  const store: ImageStore = {
    top: async () => manifests[0] ?? manifest,
    manifest: (descriptor) =>
      Readable.from(manifests.filter((bytes) => digestOf(bytes) === descriptor.digest)),
    blob: (descriptor) => Readable.from([find(descriptor)]),
    blobSize: async (descriptor) => find(descriptor).length,
    attachments: (digest) =>
      Readable.from(
        (carried?.attachments ?? []).filter(({ subject }) => subject === digest).map(({ bytes }) => bytes),
      ),
  };
  return { store, manifests };
}

/** The signatures of the manifest itself, at the tags where cosign looks. An index would need its other images. */
export function extrasOf(digest: string, carried: Carried | undefined): ImageToWrite["extras"] {
  const own = (carried?.attachments ?? [])
    .filter(({ subject }) => subject === digest)
    .map(({ bytes }) => bytes);
  const referrers = own.filter((bytes) => "subject" in objectIn(bytes.toString()));
  const entries = referrers.map((bytes) => ({
    mediaType: mediaTypeOf(bytes),
    digest: digestOf(bytes),
    size: bytes.length,
    artifactType: objectIn(bytes.toString()).artifactType,
  }));
  const index = Buffer.from(
    JSON.stringify({ schemaVersion: 2, mediaType: MEDIA_TYPES.index, manifests: entries }),
  );
  return {
    manifests: [
      ...own
        .filter((bytes) => !referrers.includes(bytes))
        .slice(0, 1)
        .map((bytes) => ({ bytes, tag: `${attachmentTag(digest)}.sig` })),
      ...referrers.map((bytes) => ({ bytes })),
      ...(referrers.length > 0 ? [{ bytes: index, tag: attachmentTag(digest) }] : []),
    ],
    blobs: own.length > 0 ? (carried?.blobs ?? []).map(blobOfBytes) : [],
  };
}

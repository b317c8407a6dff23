// Finds the signatures that podman would: beside a `dir:` image, in the lookaside store, and attached in the registry.

import { fileURLToPath } from "node:url";
import { collectDocument } from "../../core/documents.ts";
import { fromEach } from "../../core/iterables.ts";
import { isObject, type JsonObject, parseJsonObject, textOf } from "../../core/json.ts";
import type { SourceOptions } from "../../net/options.ts";
import { type LocatedImage, readVerified } from "../../oci/image.ts";
import { toDescriptor } from "../../oci/manifest.ts";
import type { RegistryReference } from "../../oci/reference.ts";
import { invalidSetting, readSetting } from "../../oci/settings/files.ts";
import { signatureStoresOf } from "../../oci/settings/signature-stores.ts";
import type { Host } from "../../system/exec/host.ts";
import { SIMPLE_SIGNING } from "../image-signatures.ts";

/** skopeo starts a signature's file with these, unless it is a bare OpenPGP message. */
const SIGSTORE_HEADER = "\0sigstore-json\n";
const OPENPGP_HEADER = "\0simple-signing\n";

export type StoredSignature =
  | { readonly type: "signedBy"; readonly message: Buffer }
  | { readonly type: "sigstoreSigned"; readonly payload: Buffer; readonly annotations: JsonObject };

export type SignedImage = Pick<LocatedImage, "store" | "reference" | "endpoint">;

/** Whether registries.d has the attached signatures of this image passed over. */
export function ignoresAttachments({ endpoint }: SignedImage): boolean {
  return endpoint !== undefined && !signatureStoresOf(endpoint).usesAttachments;
}

export function storedSignatures(
  host: Host,
  image: SignedImage,
  digest: string,
  options: SourceOptions,
): AsyncIterable<StoredSignature> {
  const { store, reference, endpoint } = image;
  // A delta's image has a name, but no registry that it came from.
  const name = endpoint ?? (reference.kind === "registry" ? reference : undefined);
  const places = [
    () => decodeFiles(store.signatureFiles?.(digest) ?? []),
    () => (ignoresAttachments(image) ? decodeFiles([]) : attached(image, digest)),
    () => decodeFiles(name ? lookasideFiles(host, name, digest, options) : []),
  ];
  return fromEach(places, (read) => read());
}

async function* decodeFiles(
  files: AsyncIterable<Buffer> | Iterable<Buffer>,
): AsyncGenerator<StoredSignature> {
  for await (const bytes of files) {
    const after = (header: string): Buffer | undefined =>
      bytes.toString("latin1", 0, header.length) === header ? bytes.subarray(header.length) : undefined;
    const sigstore = after(SIGSTORE_HEADER);
    const { mimeType, payload, annotations } = parseJsonObject(sigstore?.toString() ?? "");
    if (!sigstore) {
      yield { type: "signedBy", message: after(OPENPGP_HEADER) ?? bytes };
    } else if (mimeType === SIMPLE_SIGNING && isObject(annotations)) {
      yield { type: "sigstoreSigned", payload: Buffer.from(textOf(payload), "base64"), annotations };
    }
  }
}

async function* attached({ store }: SignedImage, digest: string): AsyncGenerator<StoredSignature> {
  for await (const manifest of store.attachments?.(digest) ?? []) {
    const { layers } = parseJsonObject(manifest.toString());
    const signatures = Array.isArray(layers)
      ? layers.filter((layer) => layer?.mediaType === SIMPLE_SIGNING)
      : [];
    yield* fromEach(signatures, async function* (layer): AsyncGenerator<StoredSignature> {
      const descriptor = toDescriptor(layer, "a signature's manifest");
      const payload = await readVerified(store.blob(descriptor), descriptor, "a signature");
      yield { type: "sigstoreSigned", payload, annotations: descriptor.annotations ?? {} };
    });
  }
}

/** The files are numbered from 1, without a gap. */
async function* lookasideFiles(
  host: Host,
  name: RegistryReference,
  digest: string,
  options: SourceOptions,
): AsyncGenerator<Buffer> {
  const { lookaside } = signatureStoresOf(name);
  if (!URL.canParse(lookaside) || !/^(file|https?):/.test(lookaside)) {
    throw invalidSetting(
      "registries.d",
      `the lookaside store for ${name.registry} is no file: or http(s): URL`,
    );
  }
  const fetchFile = lookaside.startsWith("file:") ? readLocal : await httpReader(host, options);
  for (let number = 1; ; number++) {
    const url = new URL(lookaside);
    url.pathname = `${url.pathname.replace(/\/$/, "")}/${name.repository}@${digest.replace(":", "=")}/signature-${number}`;
    const bytes = await fetchFile(url);
    if (!bytes) {
      return;
    }
    yield bytes;
  }
}

const readLocal = async (url: URL): Promise<Buffer | undefined> => readSetting(fileURLToPath(url));

async function httpReader(
  host: Host,
  options: SourceOptions,
): Promise<(url: URL) => Promise<Buffer | undefined>> {
  const { HttpClient } = await import("../../net/http.ts");
  // A signature vouches for itself, so it needs no TLS.
  const http = new HttpClient(host, { ...options, plainHttp: true });
  return (url) =>
    http.retries().run(host.signal, async () => {
      const reply = await http.fetch(url, {});
      // Some servers answer any unknown path with a web page.
      if (
        reply.status === 404 ||
        (reply.status === 200 && reply.header("content-type")?.startsWith("text/html"))
      ) {
        reply.discard();
        return undefined;
      }
      if (reply.status !== 200) {
        throw await http.statusError(reply);
      }
      return collectDocument(reply.body, "a signature");
    });
}

// Signs an image in its registry, in cosign's original format: a manifest at the `.sig` tag with a layer for each
// signature. cosign, podman and every release of this program read that format.

import { createPublicKey, type KeyObject, sign, verify } from "node:crypto";
import { malformed } from "../core/documents.ts";
import { isObject, type JsonObject, parseJsonObject, textOf } from "../core/json.ts";
import { type Blob, blobOfBytes, jsonBlob } from "../oci/blobs.ts";
import { digestOf } from "../oci/digest.ts";
import { signatureTag } from "../oci/image.ts";
import { CONFIG_TYPE, type Index, MEDIA_TYPES, parseManifest } from "../oci/manifest.ts";
import { fullNameOf, type RegistryReference } from "../oci/reference.ts";
import type { RegistryStore } from "../oci/registry/store.ts";
import { SIGNATURE_ANNOTATION, SIGNATURE_TYPE, SIMPLE_SIGNING } from "./image-signatures.ts";

const bytesOf = (document: object): Buffer => Buffer.from(JSON.stringify(document));
const descriptorOf = (mediaType: string, { digest, size }: Blob): JsonObject => ({ mediaType, digest, size });

/** Signs the manifest or index that `reference` stands for now. An index's manifests are signed too, as podman wants. */
export async function signImage(
  store: RegistryStore,
  reference: RegistryReference,
  key: KeyObject,
): Promise<{ digest: string; wasSigned: boolean }> {
  // By default, policy.json accepts a pull by tag only if the signature names that tag.
  const name = fullNameOf(reference.tag === undefined ? reference : { ...reference, digest: undefined });
  const top = await store.topManifest();
  const members =
    "manifests" in parseJsonObject(top.toString()) ? (parseManifest(top) as Index).manifests : [];
  const digest = digestOf(top);
  let wasSigned = true;
  for (const each of [...members.map((member) => member.digest), digest]) {
    if (await addSignature(store, name, each, key)) {
      wasSigned = false;
    }
  }
  return { digest, wasSigned };
}

/** Keeps the manifest's other signatures. Returns false if this one is there already. */
async function addSignature(
  store: RegistryStore,
  name: string,
  digest: string,
  key: KeyObject,
): Promise<boolean> {
  const payload = bytesOf({
    critical: {
      identity: { "docker-reference": name },
      image: { "docker-manifest-digest": digest },
      type: SIGNATURE_TYPE,
    },
    optional: null,
  });
  // Ed25519 has its hash built in.
  const hash = key.asymmetricKeyType === "ed25519" ? null : "sha256";
  const isByThisKey = ({ annotations }: JsonObject): boolean => {
    const signature = isObject(annotations) ? textOf(annotations[SIGNATURE_ANNOTATION]) : "";
    return verify(hash, payload, createPublicKey(key), Buffer.from(signature, "base64"));
  };

  const earlier = await signatureLayers(store, digest);
  if (earlier.some(isByThisKey)) {
    return false;
  }

  const payloadBlob = blobOfBytes(payload);
  const annotations = { [SIGNATURE_ANNOTATION]: sign(hash, payload, key).toString("base64") };
  const layers: JsonObject[] = [...earlier, { ...descriptorOf(SIMPLE_SIGNING, payloadBlob), annotations }];
  const rootfs = { type: "layers", diff_ids: layers.map((layer) => layer.digest) };
  const config = jsonBlob({ architecture: "", os: "", config: {}, rootfs });
  const manifest = bytesOf({
    schemaVersion: 2,
    mediaType: MEDIA_TYPES.manifest,
    config: descriptorOf(CONFIG_TYPE, config),
    layers,
  });
  await store.push([payloadBlob, config], [{ bytes: manifest, tag: signatureTag(digest) }]);
  return true;
}

async function signatureLayers(store: RegistryStore, digest: string): Promise<JsonObject[]> {
  const manifest = await store.manifestIfAny(signatureTag(digest));
  if (!manifest) {
    return [];
  }
  const { layers } = parseJsonObject(manifest.toString());
  if (!Array.isArray(layers) || !layers.every(isObject)) {
    throw malformed(`the manifest at the tag ${signatureTag(digest)}`, "it lists no signatures");
  }
  return layers;
}

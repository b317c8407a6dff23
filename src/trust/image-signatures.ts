import { asInstallerError, InstallerError } from "../core/errors.ts";
import { isObject, objectIn } from "../core/json.ts";
import { digestOf } from "../oci/digest.ts";
import { type ImageStore, readVerified } from "../oci/image.ts";
import { type Descriptor, toDescriptor } from "../oci/manifest.ts";
import { bytesArtifact } from "./artifact.ts";
import { parsing, refusal } from "./refusal.ts";
import { fromCosign, parseSignatureFile, type Signed } from "./signed.ts";
import { type Policy, type Signer, verifySigned } from "./verify.ts";

const SIMPLE_SIGNING = "application/vnd.dev.cosign.simplesigning.v1+json";
const SIGNATURE_TYPE = "cosign container image signature";
const SIGN_PREDICATE = "https://sigstore.dev/cosign/sign/v1";
const MOST_SIGNATURES = 100;
const MOST_REASONS = 3;

/**
 * Finds one good signature of an image. `manifests` lead from its name to this platform's manifest; each
 * binds the next by its digest, so any of them will do. A `given` signature takes the place of the stored ones.
 */
export async function verifyImage(
  store: ImageStore,
  manifests: readonly Buffer[],
  policy: Policy,
  given?: Signed,
): Promise<Signer & { digest: string }> {
  const reasons: InstallerError[] = [];
  const note = (error: unknown): undefined => {
    const reason = asInstallerError(error);
    if (reason.category === "timeout") {
      throw reason;
    }
    reasons.push(reason);
  };
  for (const manifest of manifests) {
    const digest = digestOf(manifest);
    const attempts = given
      ? [() => verifySigned(given, bytesArtifact(manifest), policy, SIGN_PREDICATE)]
      : storedSignatures(store, manifest, policy);
    try {
      for await (const attempt of attempts) {
        const signer = await attempt().catch(note);
        if (signer) {
          return { ...signer, digest };
        }
        if (reasons.length >= MOST_SIGNATURES) {
          break;
        }
      }
    } catch (error) {
      note(error);
    }
  }
  // A signature that could not be fetched may have been the good one.
  throw reasons.find(({ category }) => category !== "content") ?? summarise(reasons);
}

export function isSignatureLayer(mediaType: unknown): boolean {
  return mediaType === SIMPLE_SIGNING || String(mediaType).startsWith("application/vnd.dev.sigstore.bundle");
}

function summarise(reasons: readonly InstallerError[]): InstallerError {
  const [first] = reasons;
  if (!first) {
    return refusal(
      "signature",
      "the image is not signed",
      "sign it with cosign sign, and copy its signatures along with it",
    );
  }
  const messages = [...new Set(reasons.map(({ message }) => message))].slice(0, MOST_REASONS);
  if (reasons.length === 1) {
    return first;
  }
  return new InstallerError(
    "content",
    `none of its ${reasons.length} signatures is good: ${messages.join("; ")}`,
    { hint: first.hint },
  );
}

async function* storedSignatures(
  store: ImageStore,
  manifest: Buffer,
  policy: Policy,
): AsyncGenerator<() => Promise<Signer>> {
  const read = (layer: Descriptor): Promise<Buffer> => readVerified(store.blob(layer), layer, "a signature");
  for await (const attachment of store.attachments?.(digestOf(manifest)) ?? []) {
    const { layers } = objectIn(attachment.toString());
    for (const layer of Array.isArray(layers) ? layers.filter(isObject) : []) {
      const described = (): Descriptor => toDescriptor(layer, "a signature's manifest");
      if (layer.mediaType === SIMPLE_SIGNING) {
        yield async () => verifyPayload(await read(described()), described(), manifest, policy);
      } else if (isSignatureLayer(layer.mediaType)) {
        yield async () => {
          const signed = parseSignatureFile(await read(described()), "the bundle");
          return verifySigned(signed, bytesArtifact(manifest), policy, SIGN_PREDICATE);
        };
      }
    }
  }
}

/** cosign's first form: the layer is what was signed, and names the image's digest. */
async function verifyPayload(
  payload: Buffer,
  { annotations = {} }: Descriptor,
  manifest: Buffer,
  policy: Policy,
): Promise<Signer> {
  const text = (name: string): string | undefined =>
    String(annotations[`dev.sigstore.cosign/${name}`] ?? "") || undefined;
  const signed = parsing("format", "the signature's annotations", () =>
    fromCosign({
      signature: annotations["dev.cosignproject.cosign/signature"],
      pem: text("certificate"),
      rekorBundle: JSON.parse(text("bundle") ?? "null"),
      timestamp: objectIn(text("rfc3161timestamp") ?? "").SignedRFC3161Timestamp,
    }),
  );
  const signer = await verifySigned(signed, bytesArtifact(payload), policy);
  const { critical } = objectIn(payload.toString());
  if (!isObject(critical) || critical.type !== SIGNATURE_TYPE || !isObject(critical.image)) {
    throw refusal("format", "what was signed is not an image signature");
  }
  const digest = critical.image["docker-manifest-digest"];
  if (digest !== digestOf(manifest)) {
    throw refusal("digest", `the signature is for another image, ${String(digest).slice(0, 80)}`);
  }
  return signer;
}

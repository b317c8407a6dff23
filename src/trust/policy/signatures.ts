// Meets a requirement of policy.json for a signature.

import { asInstallerError, InstallerError } from "../../core/errors.ts";
import type { SourceOptions } from "../../net/options.ts";
import { readSetting } from "../../oci/settings/files.ts";
import type { Host } from "../../system/exec/host.ts";
import { bytesArtifact } from "../artifact.ts";
import { MAX_SIGNATURES, SIGNATURE_TYPE, summarise } from "../image-signatures.ts";
import { isSignedBy, likelyAlgorithms, parsePublicKey } from "../keys.ts";
import { refusal } from "../refusal.ts";
import { checkClaims, type Subject } from "./claims.ts";
import { openSignedMessage } from "./gpg.ts";
import type { SignatureRequirement } from "./policy-file.ts";
import {
  ignoresAttachments,
  type SignedImage,
  type StoredSignature,
  storedSignatures,
} from "./stored-signatures.ts";

const OPENPGP_SIGNATURE_TYPE = "atomic container signature";

export interface SignatureCheck {
  readonly host: Host;
  readonly options: SourceOptions;
  readonly image: SignedImage;
  readonly digest: string;
  /** Turns a path in the policy into one on this machine. */
  locate(path: string): string;
}

/** Throws unless one of the image's signatures satisfies the requirement. */
export async function checkSignatureRequirement(
  check: SignatureCheck,
  requirement: SignatureRequirement,
): Promise<void> {
  const { host, image, digest, options } = check;
  const keys = [...requirement.keyPaths.map((path) => readKey(check.locate(path))), ...requirement.keyData];
  const subject = { digest, name: image.reference.kind === "registry" ? image.reference : undefined };
  const failures: InstallerError[] = [];
  let count = 0;
  try {
    for await (const signature of storedSignatures(host, image, digest, options)) {
      if (signature.type === requirement.type) {
        const [outcome] = await Promise.allSettled([checkOne(host, signature, keys, subject, requirement)]);
        if (outcome.status === "fulfilled") {
          return;
        }
        failures.push(asInstallerError(outcome.reason));
      }
      if (++count === MAX_SIGNATURES) {
        break;
      }
    }
  } catch (error) {
    failures.push(asInstallerError(error));
  }
  host.signal.throwIfAborted();
  if (failures.length === 0) {
    throw refusal(
      "signature",
      `${digest} has no signature of that kind`,
      hintForUnsigned(image, requirement),
    );
  }
  throw failures.find(({ category }) => category !== "content") ?? summarise(failures);
}

function readKey(path: string): Buffer {
  const bytes = readSetting(path);
  if (!bytes) {
    throw new InstallerError("content", `its key ${path} is missing`);
  }
  return bytes;
}

async function checkOne(
  host: Host,
  signature: StoredSignature,
  keys: readonly Buffer[],
  subject: Subject,
  { identity }: SignatureRequirement,
): Promise<void> {
  if (signature.type === "signedBy") {
    const payload = await openSignedMessage(host, signature.message, keys);
    return checkClaims(payload, OPENPGP_SIGNATURE_TYPE, subject, identity);
  }
  const { payload, annotations } = signature;
  const bytes = Buffer.from(String(annotations["dev.cosignproject.cosign/signature"]), "base64");
  for (const key of keys.map((text) => parsePublicKey(text, "its key"))) {
    for (const algorithm of likelyAlgorithms(key)) {
      if (await isSignedBy(key, bytes, bytesArtifact(payload), algorithm)) {
        return checkClaims(payload, SIGNATURE_TYPE, subject, identity);
      }
    }
  }
  throw refusal("signature", "it was made with another key, or is damaged");
}

function hintForUnsigned(image: SignedImage, { type }: SignatureRequirement): string {
  if (type === "signedBy") {
    return '"lookaside" in /etc/containers/registries.d says where such signatures are';
  }
  return ignoresAttachments(image)
    ? "those in the registry count only with use-sigstore-attachments: true in /etc/containers/registries.d"
    : "as for podman, this platform's own manifest must be signed, and not by a bundle: cosign sign --recursive --new-bundle-format=false";
}

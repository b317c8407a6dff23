// Public keys: which types are accepted, how they are parsed, and the cryptographic check of a signature.

import { constants, createHash, createPublicKey, type KeyObject, publicDecrypt, verify } from "node:crypto";
import { p256, p384, p521 } from "@noble/curves/nist.js";
import { InstallerError } from "../core/errors.ts";
import { decodeText } from "../core/text.ts";
import type { Algorithm, Artifact } from "./artifact.ts";

const CURVES = {
  prime256v1: { curve: p256, hash: "sha256" },
  secp384r1: { curve: p384, hash: "sha384" },
  secp521r1: { curve: p521, hash: "sha512" },
} as const;

/** The DER prefix, in hex, that RFC 8017 puts before the digest in an RSA signature. */
const DIGEST_INFO: Readonly<Record<Algorithm, string>> = {
  sha256: "3031300d060960864801650304020105000420",
  sha384: "3041300d060960864801650304020205000430",
  sha512: "3051300d060960864801650304020305000440",
};
const MIN_RSA_BITS = 2048;
/** In SEC 1's encoding of a curve point, this first byte says that both x and y follow. */
const UNCOMPRESSED_POINT = 0x04;

function curveOf(key: KeyObject): (typeof CURVES)[keyof typeof CURVES] | undefined {
  return CURVES[key.asymmetricKeyDetails?.namedCurve as keyof typeof CURVES];
}

export function checkKeyType(key: KeyObject, name: string): KeyObject {
  const { asymmetricKeyType: type, asymmetricKeyDetails: details } = key;
  const isStrongRsa = type === "rsa" && (details?.modulusLength ?? 0) >= MIN_RSA_BITS;
  if (curveOf(key) || type === "ed25519" || isStrongRsa) {
    return key;
  }
  throw new InstallerError(
    "content",
    `${name} is not an ECDSA (P-256, P-384, P-521), Ed25519 or RSA (${MIN_RSA_BITS} bits or more) key`,
  );
}

export function parsePublicKey(bytes: Buffer, name: string): KeyObject {
  const text = decodeText(bytes, name, "content").replace(/\r\n?/g, "\n");
  const key = publicKeyInPem(text);
  if (key) {
    return checkKeyType(key, name);
  }
  const hint = text.includes("PRIVATE KEY") ? "this is the private key; give the .pub file" : undefined;
  throw new InstallerError("content", `${name} holds no valid public key in PEM`, { hint });
}

function publicKeyInPem(text: string): KeyObject | undefined {
  // createPublicKey would also accept a private key or a certificate.
  if (!/-----BEGIN (RSA )?PUBLIC KEY-----/.test(text)) {
    return undefined;
  }
  try {
    return createPublicKey(text);
  } catch {
    return undefined;
  }
}

/** The SHA-256 of the public key. A Sigstore bundle stores it as the key's `hint`. */
export function fingerprintOf(key: KeyObject): Buffer {
  return createHash("sha256")
    .update(key.export({ type: "spki", format: "der" }))
    .digest();
}

/**
 * The hashes to try for a signature that names none. Older cosign used SHA-256 with every key; newer cosign
 * uses the curve's hash.
 */
export function likelyAlgorithms(key: KeyObject): Algorithm[] {
  return [...new Set(["sha256", curveOf(key)?.hash ?? "sha256"] as const)];
}

/**
 * ECDSA and RSA signatures are checked against the artifact's digest, so that a file is read only once and a
 * digest alone is enough. node:crypto's `verify` cannot do that: it always hashes the content itself.
 */
export async function isSignedBy(
  key: KeyObject,
  signature: Buffer,
  artifact: Artifact,
  algorithm: Algorithm,
): Promise<boolean> {
  if (key.asymmetricKeyType === "ed25519") {
    return verify(null, await artifact.bytes(), key, signature);
  }

  const digest = await artifact.digest(algorithm);
  const curve = curveOf(key)?.curve;
  try {
    if (!curve) {
      const recovered = publicDecrypt({ key, padding: constants.RSA_PKCS1_PADDING }, signature);
      return recovered.toString("hex") === DIGEST_INFO[algorithm] + digest.toString("hex");
    }
    const { x = "", y = "" } = key.export({ format: "jwk" });
    const point = Buffer.concat([
      Buffer.of(UNCOMPRESSED_POINT),
      Buffer.from(x, "base64url"),
      Buffer.from(y, "base64url"),
    ]);
    // Go and OpenSSL do not normalise a signature's s to the lower of its two valid values, so accept both.
    return curve.verify(signature, digest, point, { prehash: false, lowS: false, format: "der" });
  } catch {
    return false;
  }
}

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

/** What RFC 8017 puts before a digest in an RSA signature. */
const DIGEST_INFO: Readonly<Record<Algorithm, string>> = {
  sha256: "3031300d060960864801650304020105000420",
  sha384: "3041300d060960864801650304020205000430",
  sha512: "3051300d060960864801650304020305000440",
};
const LEAST_RSA_BITS = 2048;

function curveOf(key: KeyObject): (typeof CURVES)[keyof typeof CURVES] | undefined {
  return CURVES[key.asymmetricKeyDetails?.namedCurve as keyof typeof CURVES];
}

export function checkKeyType(key: KeyObject, name: string): KeyObject {
  const { asymmetricKeyType: type, asymmetricKeyDetails: details } = key;
  if (
    curveOf(key) ||
    type === "ed25519" ||
    (type === "rsa" && (details?.modulusLength ?? 0) >= LEAST_RSA_BITS)
  ) {
    return key;
  }
  throw new InstallerError(
    "content",
    `${name} is not an ECDSA (P-256, P-384, P-521), Ed25519 or RSA (${LEAST_RSA_BITS} bits or more) key`,
  );
}

export function parsePublicKey(bytes: Buffer, name: string): KeyObject {
  const text = decodeText(bytes, name, "content").replace(/\r\n?/g, "\n");
  let key: KeyObject | undefined;
  try {
    if (/-----BEGIN (RSA )?PUBLIC KEY-----/.test(text)) {
      key = createPublicKey(text);
    }
  } catch {
    key = undefined;
  }
  if (key) {
    return checkKeyType(key, name);
  }
  const hint = text.includes("PRIVATE KEY") ? "this is the private key; give the .pub file" : undefined;
  throw new InstallerError("content", `${name} holds no valid public key in PEM`, { hint });
}

/** The SHA-256 of the public key, which a bundle has as its hint. */
export function fingerprintOf(key: KeyObject): Buffer {
  return createHash("sha256")
    .update(key.export({ type: "spki", format: "der" }))
    .digest();
}

/** Where a signature does not say: cosign long used SHA-256 with every key, and now uses the curve's own. */
export function likelyAlgorithms(key: KeyObject): Algorithm[] {
  return [...new Set(["sha256", curveOf(key)?.hash ?? "sha256"] as const)];
}

/** From the digest, which node:crypto cannot do, so that a file is read once and a digest alone is enough. */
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
    const point = Buffer.concat([Buffer.of(4), Buffer.from(x, "base64url"), Buffer.from(y, "base64url")]);
    // Go and OpenSSL make signatures with either s.
    return curve.verify(signature, digest, point, { prehash: false, lowS: false, format: "der" });
  } catch {
    return false;
  }
}

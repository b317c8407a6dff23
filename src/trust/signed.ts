// Parses each form of signature into one type. Nothing is verified here.

import { createPublicKey, type KeyObject, X509Certificate } from "node:crypto";
import { type Bundle, bundleFromJSON, type Envelope, type TransparencyLogEntry } from "@sigstore/bundle";
import { HashAlgorithm } from "@sigstore/protobuf-specs";
import { isObject, type JsonObject, memberAt, parseJsonObject, textOf } from "../core/json.ts";
import { decodeText } from "../core/text.ts";
import type { Algorithm } from "./artifact.ts";
import { parsing, refusal } from "./refusal.ts";

/** A signature with its certificates and proofs, whatever form it came in. None of it has been verified. */
export interface Signed {
  readonly signature: Buffer;
  /**
   * A DSSE envelope. If there is one, the signature is over the envelope, whose payload names the artifact.
   */
  readonly envelope?: Envelope;
  /** The artifact's digest, as the bundle states it. */
  readonly claim?: { readonly algorithm: Algorithm; readonly digest: Buffer };
  /** In DER, the leaf first. */
  readonly certificates: readonly Buffer[];
  /**
   * The public key that came with the signature. It is compared with the trusted key, and never trusted
   * itself.
   */
  readonly key?: KeyObject;
  readonly logEntries: readonly TransparencyLogEntry[];
  /** RFC 3161 responses. */
  readonly timestamps: readonly Buffer[];
}

export const BUNDLE_TYPE = "application/vnd.dev.sigstore.bundle.v0.3+json";
const BUNDLE_TYPES = [
  BUNDLE_TYPE,
  ...["0.1", "0.2", "0.3"].map((version) => `application/vnd.dev.sigstore.bundle+json;version=${version}`),
];
const ALGORITHMS: Readonly<Record<number, Algorithm>> = {
  [HashAlgorithm.SHA2_256]: "sha256",
  [HashAlgorithm.SHA2_384]: "sha384",
  [HashAlgorithm.SHA2_512]: "sha512",
};
const MAX_PROOFS = 32;
const MAX_BUNDLE_DEPTH = 8;
/** The keys, at any depth of a bundle, whose values are in base64. */
const BASE64_MEMBERS = [
  "rawBytes",
  "keyId",
  "canonicalizedBody",
  "signedEntryTimestamp",
  "rootHash",
  "hashes",
  "signedTimestamp",
  "digest",
  "signature",
  "payload",
  "sig",
];

/** A line of a checkpoint that holds a signature: a dash, the signer's name, and base64. */
const CHECKPOINT_SIGNATURE_LINE = /^— [\w.:/-]{1,255} [\w+/=]+$/;

/**
 * Parses a detached signature, cosign's legacy bundle or a Sigstore bundle, telling them apart by content.
 */
export function parseSignatureFile(bytes: Buffer, name: string): Signed {
  // OpenSSL writes DER, where cosign writes base64.
  if (isBinary(bytes)) {
    return { signature: bytes, certificates: [], logEntries: [], timestamps: [] };
  }

  const text = decodeText(bytes, name, "content").trim();
  return parsing("format", name, () => {
    if (/^[\w+/=\s-]+$/.test(text)) {
      return fromCosign({ signature: text });
    }
    if (!text.startsWith("{")) {
      throw refusal("format", `${name} is ${text ? "neither base64 nor a JSON bundle" : "empty"}`);
    }
    const json = JSON.parse(text) as JsonObject;
    if (!("base64Signature" in json)) {
      return fromBundle(json);
    }
    const pem = json.cert ? decodeBase64(json.cert).toString() : undefined;
    return fromCosign({ signature: json.base64Signature, pem, rekorBundle: json.rekorBundle });
  });
}

/** Text may have bytes outside ASCII too, but then it starts with a byte order mark or is JSON. */
function isBinary(bytes: Buffer): boolean {
  const hasByteOrderMark = /^(efbbbf|fffe|feff)/.test(bytes.toString("hex", 0, 3));
  const startsAsJson = bytes.toString("latin1", 0, 1) === "{";
  return bytes.some((byte) => byte >= 0x80) && !hasByteOrderMark && !startsAsJson;
}

/**
 * Assembles a signature from the parts that cosign 1 and 2 keep in a legacy bundle or in a layer's
 * annotations.
 */
export function fromCosign(parts: {
  signature: unknown;
  pem?: string;
  rekorBundle?: unknown;
  timestamp?: unknown;
}): Signed {
  const { signature, pem, rekorBundle, timestamp } = parts;
  const isCertificate = pem?.includes("CERTIFICATE");
  return {
    signature: decodeBase64(signature),
    certificates: pem && isCertificate ? [new X509Certificate(pem).raw] : [],
    key: pem && !isCertificate ? createPublicKey(pem) : undefined,
    logEntries: rekorBundle ? [toLogEntry(rekorBundle)] : [],
    timestamps: timestamp ? [decodeBase64(timestamp)] : [],
  };
}

function toLogEntry(rekorBundle: unknown): TransparencyLogEntry {
  if (!isObject(rekorBundle) || !isObject(rekorBundle.Payload)) {
    throw new TypeError("no Payload");
  }
  const { body, integratedTime, logIndex, logID } = rekorBundle.Payload;
  const canonicalizedBody = decodeBase64(body);
  const { kind, apiVersion } = JSON.parse(canonicalizedBody.toString()) as JsonObject;
  return {
    logIndex: textOf(logIndex),
    logId: { keyId: Buffer.from(textOf(logID), "hex") },
    kindVersion: { kind: textOf(kind), version: textOf(apiVersion) },
    integratedTime: textOf(integratedTime),
    inclusionPromise: { signedEntryTimestamp: decodeBase64(rekorBundle.SignedEntryTimestamp) },
    inclusionProof: undefined,
    canonicalizedBody,
  };
}

function fromBundle(json: JsonObject): Signed {
  if (!BUNDLE_TYPES.includes(textOf(json.mediaType))) {
    throw refusal(
      "format",
      `the bundle's media type ${JSON.stringify(textOf(json.mediaType).slice(0, 80))} is not known`,
    );
  }
  checkEncodings(json);

  const { content, verificationMaterial: material } = bundleFromJSON(json);
  const common = {
    certificates: certificatesOf(material),
    logEntries: material.tlogEntries.map(sanitiseCheckpoint),
    timestamps:
      material.timestampVerificationData?.rfc3161Timestamps.map(({ signedTimestamp }) => signedTimestamp) ??
      [],
  };
  if (Object.values(common).some(({ length }) => length > MAX_PROOFS)) {
    throw refusal("format", `the bundle has more than ${MAX_PROOFS} certificates, log entries or timestamps`);
  }

  if (content.$case === "dsseEnvelope") {
    return {
      ...common,
      envelope: content.dsseEnvelope,
      signature: content.dsseEnvelope.signatures[0]?.sig ?? Buffer.alloc(0),
    };
  }
  const { signature, messageDigest } = content.messageSignature;
  const algorithm = ALGORITHMS[messageDigest.algorithm];
  if (!algorithm) {
    throw refusal("format", "the bundle's digest is not SHA-256, SHA-384 or SHA-512");
  }
  return { ...common, signature, claim: { algorithm, digest: messageDigest.digest } };
}

function certificatesOf({ content }: Bundle["verificationMaterial"]): Buffer[] {
  switch (content.$case) {
    case "x509CertificateChain":
      return content.x509CertificateChain.certificates.map(({ rawBytes }) => rawBytes);
    case "certificate":
      return [content.certificate.rawBytes];
    default:
      return [];
  }
}

function sanitiseCheckpoint(entry: TransparencyLogEntry): TransparencyLogEntry {
  const { inclusionProof: proof } = entry;
  // Only a version 0.1 bundle may lack the checkpoint, and such a bundle is verified by its inclusion
  // promise.
  if (!proof?.checkpoint) {
    return { ...entry, inclusionProof: undefined };
  }

  // @sigstore/verify uses each signer's name, which is not signed, as a regular expression. Drop lines with
  // odd names.
  const [note, ...signatureBlocks] = proof.checkpoint.envelope.split("\n\n");
  const signatureLines = signatureBlocks
    .join("\n")
    .split("\n")
    .filter((line) => CHECKPOINT_SIGNATURE_LINE.test(line));
  const envelope = `${note}\n\n${signatureLines.join("\n")}\n`;
  return { ...entry, inclusionProof: { ...proof, checkpoint: { envelope } } };
}

/**
 * Returns the artifact's digest as the bundle, its in-toto statement or its first log entry states it,
 * unverified.
 */
export function claimedDigestOf({ claim, envelope, logEntries: [entry] }: Signed): Signed["claim"] {
  if (claim) {
    return claim;
  }
  const stated = envelope
    ? memberAt(parseJsonObject(envelope.payload.toString()), "subject.0.digest.sha256")
    : memberAt(parseJsonObject(entry?.canonicalizedBody.toString() ?? ""), "spec.data.hash.value");
  const hex = textOf(stated);
  return /^[0-9a-f]{64}$/.test(hex) ? { algorithm: "sha256", digest: Buffer.from(hex, "hex") } : undefined;
}

/**
 * Refuses invalid base64 in a bundle. @sigstore/bundle uses Node's decoder, which skips invalid characters.
 */
function checkEncodings(value: unknown, depth = 0): void {
  if (typeof value !== "object" || value === null || depth > MAX_BUNDLE_DEPTH) {
    return;
  }
  for (const [key, member] of Object.entries(value)) {
    if (BASE64_MEMBERS.includes(key)) {
      const texts: unknown[] = Array.isArray(member) ? member : [member];
      for (const text of texts.filter(Boolean)) {
        decodeBase64(text);
      }
    } else {
      checkEncodings(member, depth + 1);
    }
  }
}

/**
 * Decodes base64 in the standard or the URL alphabet. The text is valid if encoding the result reproduces it.
 */
function decodeBase64(text: unknown): Buffer {
  const unpadded = typeof text === "string" ? text.replace(/\s|=+\s*$/g, "") : "";
  const bytes = Buffer.from(unpadded, "base64");
  const inUrlAlphabet = unpadded.replaceAll("+", "-").replaceAll("/", "_");
  if (unpadded !== "" && bytes.toString("base64url") === inUrlAlphabet) {
    return bytes;
  }
  throw refusal("format", "a signature or a proof is not valid base64");
}

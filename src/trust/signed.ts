import { createPublicKey, type KeyObject, X509Certificate } from "node:crypto";
import { bundleFromJSON, type Envelope, type TransparencyLogEntry } from "@sigstore/bundle";
import { HashAlgorithm } from "@sigstore/protobuf-specs";
import { isObject, type JsonObject, memberAt, objectIn } from "../core/json.ts";
import { decodeText } from "../core/text.ts";
import type { Algorithm } from "./artifact.ts";
import { parsing, refusal } from "./refusal.ts";

/** A signature with all that came with it, whatever its form. None of it has been checked. */
export interface Signed {
  readonly signature: Buffer;
  /** The signature is over this, and not over the artifact. */
  readonly envelope?: Envelope;
  /** What it says the artifact's digest is. */
  readonly claim?: { readonly algorithm: Algorithm; readonly digest: Buffer };
  /** In DER, the leaf first. */
  readonly certificates: readonly Buffer[];
  /** The key that it says it was made with. */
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
const MOST_PROOFS = 32;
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

/** A detached signature, cosign's legacy bundle or a Sigstore bundle. Its content tells which. */
export function parseSignatureFile(bytes: Buffer, name: string): Signed {
  // OpenSSL writes DER, where cosign writes base64.
  const isBinary =
    bytes.some((byte) => byte >= 0x80) && !/^(efbbbf|fffe|feff)|^7b/.test(bytes.toString("hex", 0, 3));
  if (isBinary) {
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
    const pem = json.cert ? base64(json.cert).toString() : undefined;
    return fromCosign({ signature: json.base64Signature, pem, rekorBundle: json.rekorBundle });
  });
}

/** The parts as cosign 1 and 2 keep them, in a legacy bundle or in a layer's annotations. */
export function fromCosign(parts: {
  signature: unknown;
  pem?: string;
  rekorBundle?: unknown;
  timestamp?: unknown;
}): Signed {
  const { signature, pem, rekorBundle, timestamp } = parts;
  const isCertificate = pem?.includes("CERTIFICATE");
  return {
    signature: base64(signature),
    certificates: pem && isCertificate ? [new X509Certificate(pem).raw] : [],
    key: pem && !isCertificate ? createPublicKey(pem) : undefined,
    logEntries: rekorBundle ? [toLogEntry(rekorBundle)] : [],
    timestamps: timestamp ? [base64(timestamp)] : [],
  };
}

function toLogEntry(rekorBundle: unknown): TransparencyLogEntry {
  if (!isObject(rekorBundle) || !isObject(rekorBundle.Payload)) {
    throw new TypeError("no Payload");
  }
  const { body, integratedTime, logIndex, logID } = rekorBundle.Payload;
  const canonicalizedBody = base64(body);
  const { kind, apiVersion } = JSON.parse(canonicalizedBody.toString()) as JsonObject;
  return {
    logIndex: String(logIndex),
    logId: { keyId: Buffer.from(String(logID), "hex") },
    kindVersion: { kind: String(kind), version: String(apiVersion) },
    integratedTime: String(integratedTime),
    inclusionPromise: { signedEntryTimestamp: base64(rekorBundle.SignedEntryTimestamp) },
    inclusionProof: undefined,
    canonicalizedBody,
  };
}

function fromBundle(json: JsonObject): Signed {
  if (!BUNDLE_TYPES.includes(String(json.mediaType))) {
    throw refusal(
      "format",
      `the bundle's media type ${JSON.stringify(String(json.mediaType).slice(0, 80))} is not known`,
    );
  }
  checkEncodings(json);
  const { content, verificationMaterial: material } = bundleFromJSON(json);
  const holder = material.content;
  const certificates =
    holder.$case === "x509CertificateChain"
      ? holder.x509CertificateChain.certificates
      : holder.$case === "certificate"
        ? [holder.certificate]
        : [];
  const common = {
    certificates: certificates.map(({ rawBytes }) => rawBytes),
    logEntries: material.tlogEntries.map(tidied),
    timestamps:
      material.timestampVerificationData?.rfc3161Timestamps.map(({ signedTimestamp }) => signedTimestamp) ??
      [],
  };
  if (Object.values(common).some(({ length }) => length > MOST_PROOFS)) {
    throw refusal(
      "format",
      `the bundle has more than ${MOST_PROOFS} certificates, log entries or timestamps`,
    );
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

function tidied(entry: TransparencyLogEntry): TransparencyLogEntry {
  const { inclusionProof: proof } = entry;
  // Only 0.1 allows that, and there the promise is what counts.
  if (!proof?.checkpoint) {
    return { ...entry, inclusionProof: undefined };
  }
  // The library uses each signer's name, which nobody has signed, as a regular expression.
  const [note, ...rest] = proof.checkpoint.envelope.split("\n\n");
  const lines = rest
    .join("\n")
    .split("\n")
    .filter((line) => /^— [\w.:/-]{1,255} [\w+/=]+$/.test(line));
  return {
    ...entry,
    inclusionProof: { ...proof, checkpoint: { envelope: `${note}\n\n${lines.join("\n")}\n` } },
  };
}

/** The digest that a signature says it is for, where it says so anywhere. */
export function claimOf({ claim, envelope, logEntries: [entry] }: Signed): Signed["claim"] {
  const hex = envelope
    ? memberAt(objectIn(envelope.payload.toString()), "subject.0.digest.sha256")
    : memberAt(objectIn(entry?.canonicalizedBody.toString() ?? ""), "spec.data.hash.value");
  return (
    claim ??
    (/^[0-9a-f]{64}$/.test(String(hex))
      ? { algorithm: "sha256", digest: Buffer.from(String(hex), "hex") }
      : undefined)
  );
}

/** Node's decoder, which the library uses, skips whatever is not base64. */
function checkEncodings(value: unknown, depth = 0): void {
  if (typeof value !== "object" || value === null || depth > 8) {
    return;
  }
  for (const [key, member] of Object.entries(value)) {
    if (!BASE64_MEMBERS.includes(key)) {
      checkEncodings(member, depth + 1);
    } else {
      for (const text of [member].flat()) {
        if (text) {
          base64(text);
        }
      }
    }
  }
}

function base64(text: unknown): Buffer {
  const bare = typeof text === "string" ? text.replace(/\s|=+\s*$/g, "") : "";
  const bytes = Buffer.from(bare, "base64");
  if (bare !== "" && bytes.toString("base64url") === bare.replaceAll("+", "-").replaceAll("/", "_")) {
    return bytes;
  }
  throw refusal("format", "a signature or a proof is not valid base64");
}

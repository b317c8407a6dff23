// Checks what comes with a signature to show who made it and when: the certificate, RFC 3161 timestamps and
// transparency log entries. @sigstore/verify does most of the work.

import { createHash, type KeyObject, X509Certificate } from "node:crypto";
import { X509Certificate as Certificate, RFC3161Timestamp } from "@sigstore/core";
import { type SignedEntity, type TrustMaterial, VerificationError, Verifier } from "@sigstore/verify";
import { type InstallerError, messageOf } from "../core/errors.ts";
import { checkLogEntries, checkLoggedSigner, integratedTimeOf, logIndexOf } from "./log-entries.ts";
import { type Check, parsing, refusal } from "./refusal.ts";
import type { Signed } from "./signed.ts";

/** What a signature's certificate, timestamps and log entries have established. */
export interface Proven {
  /** The earliest time at which the signature is known to have existed. */
  readonly signedAt?: string;
  readonly logIndex?: number;
  readonly identity?: string;
  readonly issuer?: string;
}

const CODE_SIGNING_OID = "1.3.6.1.5.5.7.3.3";
const FULCIO_USER_NAME_OID = "1.3.6.1.4.1.57264.1.7";
/** The check to name in a refusal, by the error code of @sigstore/verify. */
const CHECK_BY_ERROR_CODE: Readonly<Record<string, Check>> = {
  TIMESTAMP_ERROR: "signing time",
  CERTIFICATE_ERROR: "certificate",
  TLOG_BODY_ERROR: "log entry",
  SIGNATURE_ERROR: "signature",
};

/**
 * Returns the leaf certificate of a keyless signature. Refuses one that may not sign code, or has no proof of
 * time.
 */
export function signingCertificateOf({ certificates, logEntries, timestamps }: Signed): X509Certificate {
  const chain = parsing("certificate", "it", () => certificates.map((bytes) => new X509Certificate(bytes)));
  const [leaf] = chain;
  const hint = "use the bundle that cosign sign-blob --bundle writes";
  if (!leaf) {
    throw refusal(
      "certificate",
      "the signature has no certificate, and no proof of time",
      `${hint}, or give the key that made it`,
    );
  }
  if (chain.some(isSelfSigned)) {
    throw refusal("certificate", "the bundle brings a root certificate of its own");
  }
  if (leaf.ca || !leaf.keyUsage?.includes(CODE_SIGNING_OID)) {
    throw refusal("certificate", "it is not for signing code");
  }
  if (timestamps.length === 0 && !logEntries.some(({ inclusionPromise }) => inclusionPromise)) {
    throw refusal(
      "signing time",
      "the certificate lasts minutes, and nothing proves when the signature was made",
      hint,
    );
  }
  return leaf;
}

function isSelfSigned(certificate: X509Certificate): boolean {
  return certificate.subject === certificate.issuer && certificate.verify(certificate.publicKey);
}

/**
 * Checks the timestamps, the certificate and the log entries. The caller must have verified the signature
 * itself. `loggedDigests` are the digests that a log entry may record for this signature.
 */
export function checkProofs(
  signed: Signed,
  signer: X509Certificate | KeyObject,
  loggedDigests: readonly Buffer[],
  trust: TrustMaterial,
): Proven {
  const { signature, logEntries } = signed;
  const stamps = parsing("signing time", "a timestamp", () =>
    signed.timestamps.map((bytes) => RFC3161Timestamp.parse(Buffer.from(bytes))),
  );
  const stampedTimes = parsing("signing time", "a timestamp", () =>
    stamps.map(({ signingTime }) => signingTime),
  );
  for (const stamp of stamps) {
    parsing("signing time", "a timestamp", () => checkTimestamp(stamp, signature, trust));
  }

  checkLogEntries(logEntries, stampedTimes, trust);
  for (const entry of logEntries) {
    checkLoggedSigner(entry, signer);
  }

  const promisedEntries = logEntries.filter(({ inclusionPromise }) => inclusionPromise);
  const isKeyless = signer instanceof X509Certificate;
  const certificate = isKeyless
    ? parsing("certificate", "it", () => Certificate.parse(Buffer.from(signer.raw)))
    : undefined;
  const key = isKeyless ? signer.publicKey : signer;
  const entity: SignedEntity = {
    signature: {
      signature,
      compareSignature: (other) => other.equals(signature),
      compareDigest: (other) => loggedDigests.some((digest) => digest.equals(other)),
      // The signature is already verified with `key`, so the library's key only has to be the same one.
      verifySignature: (other) => other.equals(key),
    },
    key: certificate ? { $case: "certificate", certificate } : { $case: "public-key", hint: "" },
    tlogEntries: [...logEntries],
    timestamps: [
      ...promisedEntries.map((tlogEntry) => ({ $case: "transparency-log", tlogEntry }) as const),
      ...stamps.map((timestamp) => ({ $case: "timestamp-authority", timestamp }) as const),
    ],
  };
  const issuer = verifyEntity(entity, key, trust);

  const provenTimes = [...promisedEntries.map(integratedTimeOf), ...stampedTimes];
  const [earliest] = provenTimes.sort((a, b) => a.getTime() - b.getTime());
  return {
    identity: certificate?.subjectAltName ?? certificate?.extSubjectAltName?.otherName(FULCIO_USER_NAME_OID),
    issuer,
    signedAt: earliest?.toISOString().replace(".000", ""),
    logIndex: logEntries[0] && logIndexOf(logEntries[0]),
  };
}

/**
 * Runs the checks of @sigstore/verify. Returns the OIDC issuer that the certificate names, if there is one.
 */
function verifyEntity(entity: SignedEntity, key: KeyObject, trust: TrustMaterial): string | undefined {
  // The library accepts a checkpoint from any log that it is given, so give it only the logs that the entries
  // name.
  const tlogs = trust.tlogs.filter(({ logID }) =>
    entity.tlogEntries.some(({ logId }) => logId.keyId.equals(logID)),
  );
  const material = { ...trust, tlogs, publicKey: () => ({ publicKey: key, validFor: () => true }) };
  // A keyless signature needs a log entry and a proven time. One made with a trusted key needs neither.
  const threshold = entity.key.$case === "certificate" ? 1 : 0;

  try {
    const verifier = new Verifier(material, { tlogThreshold: threshold, timestampThreshold: threshold });
    return verifier.verify(entity).identity?.extensions?.issuer;
  } catch (error) {
    throw toRefusal(error);
  }
}

/** @sigstore/verify refuses the same timestamps, but does not say why. */
function checkTimestamp(
  stamp: RFC3161Timestamp,
  signature: Buffer,
  { timestampAuthorities }: TrustMaterial,
): void {
  const { signerSerialNumber, signerIssuer, signingTime, tstInfo } = stamp;
  const authorities = timestampAuthorities.filter(
    ({ certChain: [leaf] }) =>
      leaf?.serialNumber.equals(signerSerialNumber) && leaf.issuer.equals(signerIssuer),
  );
  if (authorities.length === 0) {
    throw refusal("signing time", "the timestamp is from an authority that the trusted root does not list");
  }
  if (!authorities.some(({ validFor }) => validFor.start <= signingTime && signingTime <= validFor.end)) {
    throw refusal("signing time", "the timestamp's authority was not trusted at that time");
  }

  const signatureHash = createHash(tstInfo.messageImprintHashAlgorithm).update(signature).digest();
  if (!signatureHash.equals(tstInfo.messageImprintHashedMessage)) {
    throw refusal("signing time", "the timestamp is for another signature");
  }
}

function toRefusal(error: unknown): InstallerError {
  if (!(error instanceof VerificationError)) {
    return refusal("format", `a proof is malformed: ${messageOf(error)}`);
  }
  // A bad signed certificate timestamp (SCT) has no error code of its own.
  const check = /\bSCT/.test(error.message)
    ? "certificate transparency"
    : (CHECK_BY_ERROR_CODE[error.code] ?? "log inclusion");
  return refusal(check, error.cause ? messageOf(error.cause) : error.message);
}

import { createHash, type KeyObject, X509Certificate } from "node:crypto";
import { X509Certificate as Certificate, RFC3161Timestamp } from "@sigstore/core";
import { type SignedEntity, type TrustMaterial, VerificationError, Verifier } from "@sigstore/verify";
import { type InstallerError, messageOf } from "../core/errors.ts";
import { checkLogEntries, checkLoggedSigner, indexOf, timeOf } from "./log-entries.ts";
import { type Check, parsing, refusal } from "./refusal.ts";
import type { Signed } from "./signed.ts";

export interface Proven {
  /** The earliest time at which the signature is known to have existed. */
  readonly signedAt?: string;
  readonly logIndex?: number;
  readonly identity?: string;
  readonly issuer?: string;
}

const CODE_SIGNING = "1.3.6.1.5.5.7.3.3";
const FULCIO_USER_NAME = "1.3.6.1.4.1.57264.1.7";
const CHECKS: Readonly<Record<string, Check>> = {
  TIMESTAMP_ERROR: "signing time",
  CERTIFICATE_ERROR: "certificate",
  TLOG_BODY_ERROR: "log entry",
  SIGNATURE_ERROR: "signature",
};

/** The leaf of a keyless signature, if it is one that may sign. */
export function leafOf({ certificates, logEntries, timestamps }: Signed): X509Certificate {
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
  if (
    chain.some(
      (certificate) =>
        certificate.subject === certificate.issuer && certificate.verify(certificate.publicKey),
    )
  ) {
    throw refusal("certificate", "the bundle brings a root certificate of its own");
  }
  if (leaf.ca || !leaf.keyUsage?.includes(CODE_SIGNING)) {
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

/**
 * Checks the timestamps, the certificate and the log entries of a signature that is itself known to be good.
 * `loggedDigests` are those that an entry may record for it.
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
    parsing("signing time", "a timestamp", () => checkStamp(stamp, signature, trust));
  }
  checkLogEntries(logEntries, stampedTimes, trust);
  for (const entry of logEntries) {
    checkLoggedSigner(entry, signer);
  }
  const promised = logEntries.filter(({ inclusionPromise }) => inclusionPromise);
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
      verifySignature: (other) => other.equals(key),
    },
    key: certificate ? { $case: "certificate", certificate } : { $case: "public-key", hint: "" },
    tlogEntries: [...logEntries],
    timestamps: [
      ...promised.map((tlogEntry) => ({ $case: "transparency-log", tlogEntry }) as const),
      ...stamps.map((timestamp) => ({ $case: "timestamp-authority", timestamp }) as const),
    ],
  };
  // The library takes a checkpoint from any log that it knows.
  const tlogs = trust.tlogs.filter(({ logID }) => logEntries.some(({ logId }) => logId.keyId.equals(logID)));
  const material = { ...trust, tlogs, publicKey: () => ({ publicKey: key, validFor: () => true }) };
  const needed = isKeyless ? 1 : 0;
  let issuer: string | undefined;
  try {
    const verifier = new Verifier(material, { tlogThreshold: needed, timestampThreshold: needed });
    issuer = verifier.verify(entity).identity?.extensions?.issuer;
  } catch (error) {
    throw explain(error);
  }

  const [earliest] = [...promised.map(timeOf), ...stampedTimes].sort((a, b) => a.getTime() - b.getTime());
  return {
    identity: certificate?.subjectAltName ?? certificate?.extSubjectAltName?.otherName(FULCIO_USER_NAME),
    issuer,
    signedAt: earliest?.toISOString().replace(".000", ""),
    logIndex: logEntries[0] && indexOf(logEntries[0]),
  };
}

/** The library refuses these too, but does not say why. */
function checkStamp(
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
  if (
    !createHash(tstInfo.messageImprintHashAlgorithm)
      .update(signature)
      .digest()
      .equals(tstInfo.messageImprintHashedMessage)
  ) {
    throw refusal("signing time", "the timestamp is for another signature");
  }
}

function explain(error: unknown): InstallerError {
  if (!(error instanceof VerificationError)) {
    return refusal("format", `a proof is malformed: ${messageOf(error)}`);
  }
  const check = /\bSCT/.test(error.message)
    ? "certificate transparency"
    : (CHECKS[error.code] ?? "log inclusion");
  return refusal(check, error.cause ? messageOf(error.cause) : error.message);
}

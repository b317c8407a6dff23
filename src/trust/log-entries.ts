// The checks of transparency log (Rekor) entries that @sigstore/verify leaves out.

import { createPublicKey, type KeyObject, X509Certificate } from "node:crypto";
import type { TransparencyLogEntry } from "@sigstore/bundle";
import type { TrustMaterial } from "@sigstore/verify";
import { memberAt, textOf } from "../core/json.ts";
import { parsing, refusal } from "./refusal.ts";

/**
 * By an entry's kind and version, the paths under `spec` at which its body may name the signer. A 0 picks a
 * list's only item.
 */
const SIGNER_PATHS: Readonly<Record<string, readonly string[]>> = {
  "hashedrekord 0.0.1": ["signature.publicKey.content"],
  "dsse 0.0.1": ["signatures.0.verifier"],
  "intoto 0.0.2": ["content.envelope.signatures.0.publicKey"],
  "hashedrekord 0.0.2": [
    "hashedRekordV002.signature.verifier.x509Certificate.rawBytes",
    "hashedRekordV002.signature.verifier.publicKey.rawBytes",
  ],
  "dsse 0.0.2": [
    "dsseV002.signatures.0.verifier.x509Certificate.rawBytes",
    "dsseV002.signatures.0.verifier.publicKey.rawBytes",
  ],
};

/** A 64-bit integer in decimal that is not negative. */
const UNSIGNED_INTEGER = /^\d{1,19}$/;
const ROOT_HASH_BYTES = 32;

/** Checks that each entry is well formed, and comes from a log that was trusted at the signing time. */
export function checkLogEntries(
  entries: readonly TransparencyLogEntry[],
  stampedTimes: readonly Date[],
  trust: TrustMaterial,
): void {
  const seen = new Set<string>();
  for (const entry of entries) {
    const { logIndex, logId, integratedTime, inclusionProof: proof } = entry;
    const numbers = [logIndex, proof?.logIndex ?? "0", integratedTime];
    if (!numbers.every((number) => UNSIGNED_INTEGER.test(number))) {
      throw refusal("log entry", "its index or its time is negative, or no number");
    }

    const entryId = `${logId.keyId.toString("hex")} ${logIndexOf(entry)}`;
    if (seen.has(entryId)) {
      throw refusal("log entry", "the bundle has it twice");
    }
    seen.add(entryId);

    checkLogIsTrusted(entry, stampedTimes, trust);
    if (proof) {
      checkCheckpoint(proof);
    }
  }
}

function checkLogIsTrusted(
  entry: TransparencyLogEntry,
  stampedTimes: readonly Date[],
  { tlogs }: TrustMaterial,
): void {
  const logs = tlogs.filter(({ logID }) => logID.equals(entry.logId.keyId));
  if (logs.length === 0) {
    throw refusal(
      "log inclusion",
      "the entry is from a log that the trusted root does not list",
      "for another Sigstore instance give --trusted-root; for a newer log, see installer trusted-root",
    );
  }

  // The entry's own time is signed only by an inclusion promise.
  const times = entry.inclusionPromise ? [integratedTimeOf(entry)] : stampedTimes;
  if (!logs.some(({ validFor }) => times.every((time) => validFor.start <= time && time <= validFor.end))) {
    throw refusal("log inclusion", "the log's key was not valid at the signing time");
  }
}

/**
 * A checkpoint is the log's signed note of its tree's size and root hash. Both must be those of the proof.
 */
function checkCheckpoint(proof: NonNullable<TransparencyLogEntry["inclusionProof"]>): void {
  const note = proof.checkpoint?.envelope.split("\n\n")[0];
  const [origin, treeSize = "", rootHash = ""] = note?.split("\n") ?? [];
  if (
    !origin ||
    !UNSIGNED_INTEGER.test(treeSize) ||
    Buffer.from(rootHash, "base64").length !== ROOT_HASH_BYTES
  ) {
    throw refusal("log inclusion", "the checkpoint does not begin with an origin, a size and a root hash");
  }
  if (treeSize !== proof.treeSize || rootHash !== proof.rootHash.toString("base64")) {
    throw refusal("log inclusion", "the checkpoint's size or root hash is not the proof's");
  }
}

/** Checks that the entry names the certificate or the key that made the signature. */
export function checkLoggedSigner(entry: TransparencyLogEntry, signer: X509Certificate | KeyObject): void {
  const isSame = parsing("log entry", "its body", () => isSameSigner(loggedSignerOf(entry), signer));
  if (!isSame) {
    throw refusal("log entry", "it names another certificate or key");
  }
}

/** Returns the certificate or public key in an entry's body, in PEM or DER. */
function loggedSignerOf({ canonicalizedBody, kindVersion }: TransparencyLogEntry): Buffer {
  const body: unknown = JSON.parse(canonicalizedBody.toString());
  const paths = SIGNER_PATHS[`${kindVersion.kind} ${kindVersion.version}`];
  const encoded = paths?.map((path) => memberAt(body, `spec.${path}`)).find(Boolean);
  return Buffer.from(textOf(encoded), "base64");
}

function isSameSigner(logged: Buffer, signer: X509Certificate | KeyObject): boolean {
  const certificate = certificateIn(logged);
  if (signer instanceof X509Certificate) {
    return certificate?.raw.equals(signer.raw) ?? false;
  }

  const isPem = logged.includes("-----BEGIN");
  const key =
    certificate?.publicKey ?? createPublicKey(isPem ? logged : { key: logged, format: "der", type: "spki" });
  return key.equals(signer);
}

function certificateIn(bytes: Buffer): X509Certificate | undefined {
  try {
    return new X509Certificate(bytes);
  } catch {
    return undefined;
  }
}

/**
 * The entry's own index is signed only by an inclusion promise. Without a promise, the proof's index is used.
 */
export function logIndexOf({ inclusionPromise, inclusionProof, logIndex }: TransparencyLogEntry): number {
  return Number(inclusionPromise ? logIndex : inclusionProof?.logIndex);
}

export function integratedTimeOf({ integratedTime }: TransparencyLogEntry): Date {
  return new Date(Number(integratedTime) * 1000);
}

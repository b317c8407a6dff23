import { createPublicKey, type KeyObject, X509Certificate } from "node:crypto";
import type { TransparencyLogEntry } from "@sigstore/bundle";
import type { TrustMaterial } from "@sigstore/verify";
import { memberAt } from "../core/json.ts";
import { parsing, refusal } from "./refusal.ts";

// What @sigstore/verify leaves unchecked in a log entry.

/** Where each kind of entry names its signer; 0 is the only item of a list. */
const SIGNER_PATHS: Readonly<Record<string, readonly string[]>> = {
  "hashedrekord 0.0.1": ["signature.publicKey.content"],
  "dsse 0.0.1": ["signatures.0.verifier"],
  "intoto 0.0.2": ["content.envelope.signatures.0.publicKey"],
  "hashedrekord 0.0.2": ["x509Certificate", "publicKey"].map(
    (kind) => `hashedRekordV002.signature.verifier.${kind}.rawBytes`,
  ),
  "dsse 0.0.2": ["x509Certificate", "publicKey"].map(
    (kind) => `dsseV002.signatures.0.verifier.${kind}.rawBytes`,
  ),
};

/** Each entry is well formed, and from a log that was trusted at its time. */
export function checkLogEntries(
  entries: readonly TransparencyLogEntry[],
  stampedTimes: readonly Date[],
  { tlogs }: TrustMaterial,
): void {
  const seen = new Set<string>();
  for (const entry of entries) {
    const { logIndex, logId, inclusionProof: proof } = entry;
    if (
      ![logIndex, proof?.logIndex ?? "0", entry.integratedTime].every((number) => /^\d{1,19}$/.test(number))
    ) {
      throw refusal("log entry", "its index or its time is negative, or no number");
    }
    const name = `${logId.keyId.toString("hex")} ${indexOf(entry)}`;
    if (seen.has(name)) {
      throw refusal("log entry", "the bundle has it twice");
    }
    seen.add(name);

    const logs = tlogs.filter(({ logID }) => logID.equals(logId.keyId));
    if (logs.length === 0) {
      throw refusal(
        "log inclusion",
        "the entry is from a log that the trusted root does not list",
        "for another Sigstore instance give --trusted-root; for a newer log, see installer trusted-root",
      );
    }
    const times = entry.inclusionPromise ? [timeOf(entry)] : stampedTimes;
    if (!logs.some(({ validFor }) => times.every((time) => validFor.start <= time && time <= validFor.end))) {
      throw refusal("log inclusion", "the log's key was not valid at the signing time");
    }
    if (!proof) {
      continue;
    }
    const [origin, size = "", root = ""] = proof.checkpoint?.envelope.split("\n\n")[0]?.split("\n") ?? [];
    if (!origin || !/^\d{1,19}$/.test(size) || Buffer.from(root, "base64").length !== 32) {
      throw refusal("log inclusion", "the checkpoint does not begin with an origin, a size and a root hash");
    }
    if (size !== proof.treeSize || root !== proof.rootHash.toString("base64")) {
      throw refusal("log inclusion", "the checkpoint's size or root hash is not the proof's");
    }
  }
}

/** The entry names this very certificate, or this key. */
export function checkLoggedSigner(
  { canonicalizedBody, kindVersion }: TransparencyLogEntry,
  signer: X509Certificate | KeyObject,
): void {
  const isSame = parsing("log entry", "its body", () => {
    const body: unknown = JSON.parse(canonicalizedBody.toString());
    const at = (path: string): unknown => memberAt(body, `spec.${path}`);
    const bytes = Buffer.from(
      String(SIGNER_PATHS[`${kindVersion.kind} ${kindVersion.version}`]?.map(at).find(Boolean)),
      "base64",
    );
    const logged = certificateIn(bytes);
    if (signer instanceof X509Certificate) {
      return logged?.raw.equals(signer.raw);
    }
    const isPem = bytes.includes("-----BEGIN");
    return (
      logged?.publicKey ?? createPublicKey(isPem ? bytes : { key: bytes, format: "der", type: "spki" })
    ).equals(signer);
  });
  if (!isSame) {
    throw refusal("log entry", "it names another certificate or key");
  }
}

function certificateIn(bytes: Buffer): X509Certificate | undefined {
  try {
    return new X509Certificate(bytes);
  } catch {
    return undefined;
  }
}

/** Only a promise signs the entry's own index; without one, the proof's is the one that counts. */
export function indexOf({ inclusionPromise, inclusionProof, logIndex }: TransparencyLogEntry): number {
  return Number(inclusionPromise ? logIndex : inclusionProof?.logIndex);
}

export function timeOf({ integratedTime }: TransparencyLogEntry): Date {
  return new Date(Number(integratedTime) * 1000);
}

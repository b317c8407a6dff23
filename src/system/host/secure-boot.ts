// Whether this machine's firmware checks what it starts, and whose signatures it takes.

import { X509Certificate } from "node:crypto";
import { readVariable } from "./efi-variables.ts";

/** In `setup` the firmware has no owner, and takes any keys. */
export type SecureBootState = "enforcing" | "off" | "setup" | "unsupported";

export const SECURE_BOOT_WORDS: Readonly<Record<SecureBootState, string>> = {
  enforcing: "enforcing",
  off: "off",
  setup: "off, in setup mode",
  unsupported: "not offered by the firmware",
};

/** The certificates with which Microsoft signs shim and the firmware of add-in cards. */
const THIRD_PARTY_CAS = ["Microsoft Corporation UEFI CA 2011", "Microsoft UEFI CA 2023"];
/** EFI_SIGNATURE_LIST begins with a GUID and three sizes. Each signature in it begins with its owner's GUID. */
const GUID_BYTES = 16;
const LIST_HEADER_BYTES = GUID_BYTES + 3 * 4;

export function secureBootState(): SecureBootState {
  const isOn = readVariable("SecureBoot")?.[0];
  if (readVariable("SetupMode")?.[0] === 1) {
    return "setup";
  }
  if (isOn === undefined) {
    return "unsupported";
  }
  return isOn === 1 ? "enforcing" : "off";
}

function* signaturesIn(lists: Buffer): Generator<Buffer> {
  for (let start = 0; start + LIST_HEADER_BYTES <= lists.length; ) {
    const [listBytes = 0, extraBytes = 0, signatureBytes = 0] = [0, 4, 8].map((offset) =>
      lists.readUInt32LE(start + GUID_BYTES + offset),
    );
    if (listBytes < LIST_HEADER_BYTES || signatureBytes === 0) {
      return;
    }
    const end = Math.min(start + listBytes, lists.length);
    for (let next = start + LIST_HEADER_BYTES + extraBytes; next < end; next += signatureBytes) {
      yield lists.subarray(next, next + signatureBytes);
    }
    start = end;
  }
}

/** The entry of the firmware's list of allowed signers that holds this certificate, with its owner's GUID. */
export function allowedSignerFor(certificatePem: string): Buffer | undefined {
  const { raw } = new X509Certificate(certificatePem);
  const allowed = [...signaturesIn(readVariable("db") ?? Buffer.alloc(0))];
  return allowed.find((signature) => signature.subarray(GUID_BYTES).equals(raw));
}

export function trustsThirdPartyCa(): boolean {
  const allowed = readVariable("db");
  return THIRD_PARTY_CAS.some((name) => allowed?.includes(name));
}

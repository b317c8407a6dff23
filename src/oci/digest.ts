import { createHash, type Hash } from "node:crypto";
import { InstallerError } from "../core/errors.ts";

export function digestOf(bytes: Uint8Array): string {
  return `sha256:${createHash("sha256").update(bytes).digest("hex")}`;
}

/** Where an OCI layout keeps a blob. */
export function blobPath(digest: string): string {
  return `blobs/${digest.replace(":", "/")}`;
}

/** Returns a digest without its "sha256:" or "sha512:". */
export function digestHex(digest: string): string {
  return digest.slice(digest.indexOf(":") + 1);
}

export function digestAlgorithm(digest: string): string {
  return digest.split(":")[0] ?? "";
}

/** Checks a stream of bytes against its digest, and against its size if that is known. */
export class DigestCheck {
  readonly #expected: { digest: string; size?: number };
  readonly #hash: Hash;
  #size = 0;

  constructor(expected: { digest: string; size?: number }) {
    this.#expected = expected;
    this.#hash = createHash(digestAlgorithm(expected.digest));
  }

  update(bytes: Uint8Array): this {
    const { digest, size = Number.POSITIVE_INFINITY } = this.#expected;
    this.#size += bytes.length;
    if (this.#size > size) {
      throw sizeMismatch(digest, size, this.#size);
    }
    this.#hash.update(bytes);
    return this;
  }

  finish(what = "the blob"): void {
    const { digest, size = this.#size } = this.#expected;
    if (this.#size !== size) {
      throw sizeMismatch(digest, size, this.#size);
    }
    checkDigest(what, digest, `${digestAlgorithm(digest)}:${this.#hash.digest("hex")}`);
  }
}

export function checkDigest(what: string, expected: string, actual: string): void {
  if (actual !== expected) {
    throw new InstallerError("content", `${what} should have the digest ${expected}, but has ${actual}`);
  }
}

export function sizeMismatch(digest: string, expected: number, actual: number): InstallerError {
  const fault = actual < expected ? `is truncated: it has ${actual} of its` : "is longer than its";
  return new InstallerError("content", `the blob ${digest} ${fault} ${expected} bytes`);
}

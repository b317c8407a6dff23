import { createHash } from "node:crypto";
import { createReadStream } from "node:fs";
import { InstallerError } from "../core/errors.ts";
import { openInput, readUpTo } from "../core/read-input.ts";
import { formatBytes, MiB } from "../core/sizes.ts";
import { unreadable } from "../image/oci/file-sets.ts";
import { refusal } from "./refusal.ts";

export type Algorithm = "sha256" | "sha384" | "sha512";

/** What was signed. */
export interface Artifact {
  digest(algorithm: Algorithm): Promise<Buffer>;
  /** Ed25519 signs the bytes themselves, and cannot take them as a stream. */
  bytes(): Promise<Buffer>;
}

const LARGEST_WHOLE = 256 * MiB;
const LARGEST_SMALL_FILE = 16 * MiB;

export async function* chunksOf(path: string, signal: AbortSignal): AsyncGenerator<Buffer> {
  try {
    yield* createReadStream(path, { highWaterMark: MiB, signal });
  } catch (error) {
    signal.throwIfAborted();
    throw unreadable(path, error);
  }
}

/** A key, a signature or a trusted root. */
export async function readSmallFile(
  path: string,
  signal: AbortSignal,
  most = LARGEST_SMALL_FILE,
): Promise<Buffer> {
  try {
    const bytes = await readUpTo(openInput(path), most, signal);
    if (bytes.length > most) throw new Error(`it is larger than ${formatBytes(most)}`);
    return bytes;
  } catch (error) {
    signal.throwIfAborted();
    throw unreadable(path, error);
  }
}

export function fileArtifact(path: string, signal: AbortSignal): Artifact {
  const digests = new Map<Algorithm, Buffer>();
  return {
    async digest(algorithm) {
      const known = digests.get(algorithm);
      if (known) return known;
      const hash = createHash(algorithm);
      for await (const chunk of chunksOf(path, signal)) hash.update(chunk);
      const digest = hash.digest();
      digests.set(algorithm, digest);
      return digest;
    },
    bytes: () =>
      readSmallFile(path, signal, LARGEST_WHOLE).catch(({ category, message }: InstallerError) => {
        throw new InstallerError(category, message, {
          hint: "Ed25519 needs a file whole in memory; use an ECDSA key",
        });
      }),
  };
}

export function bytesArtifact(bytes: Buffer): Artifact {
  return {
    digest: async (algorithm) => createHash(algorithm).update(bytes).digest(),
    bytes: async () => bytes,
  };
}

export function digestArtifact(known: Algorithm, digest: Buffer): Artifact {
  const needsFile = (what: string): Promise<never> =>
    Promise.reject(
      refusal(
        "digest",
        `this signature is over ${what}, which a ${known} digest does not give`,
        "name the file itself",
      ),
    );
  return {
    digest: async (algorithm) => (algorithm === known ? digest : needsFile(`a ${algorithm} digest`)),
    bytes: () => needsFile("the bytes themselves"),
  };
}

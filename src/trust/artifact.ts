import { createHash } from "node:crypto";
import { createReadStream, statSync } from "node:fs";
import { InstallerError, unreadable } from "../core/errors.ts";
import { openInput, readUpTo } from "../core/read-input.ts";
import { formatBytes, MiB } from "../core/sizes.ts";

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
    if (bytes.length > most) {
      throw new Error(`it is larger than ${formatBytes(most)}`);
    }
    return bytes;
  } catch (error) {
    signal.throwIfAborted();
    throw unreadable(path, error);
  }
}

export function fileArtifact(path: string, signal: AbortSignal): Artifact {
  const digests = new Map<Algorithm, Buffer>();
  // A pipe would be empty the second time, and that would be what is verified.
  const checkRereadable = (): void => {
    const stats = digests.size > 0 ? statSync(path) : undefined;
    if (stats && !stats.isFile() && !stats.isBlockDevice()) {
      throw new InstallerError("content", `this signature needs ${path} read twice, and that is not a file`);
    }
  };
  return {
    async digest(algorithm) {
      const known = digests.get(algorithm);
      if (known) {
        return known;
      }
      checkRereadable();
      const hash = createHash(algorithm);
      for await (const chunk of chunksOf(path, signal)) {
        hash.update(chunk);
      }
      const digest = hash.digest();
      digests.set(algorithm, digest);
      return digest;
    },
    bytes() {
      checkRereadable();
      return readSmallFile(path, signal, LARGEST_WHOLE).catch(({ category, message }: InstallerError) => {
        throw new InstallerError(category, message, {
          hint: "Ed25519 needs a file whole in memory; use an ECDSA key",
        });
      });
    },
  };
}

export function bytesArtifact(bytes: Buffer): Artifact {
  return {
    digest: async (algorithm) => createHash(algorithm).update(bytes).digest(),
    bytes: async () => bytes,
  };
}

/** A check that cannot be made from the digest at hand. */
export class NeedsFile extends InstallerError {
  constructor(what: string) {
    super("content", `the digest check failed: this signature is over ${what}, which is not given`, {
      hint: "name the file itself",
    });
  }
}

export function digestArtifact(known: { algorithm: Algorithm; digest: Buffer } | undefined): Artifact {
  return {
    digest: async (algorithm) =>
      algorithm === known?.algorithm ? known.digest : Promise.reject(new NeedsFile(`a ${algorithm} digest`)),
    bytes: () => Promise.reject(new NeedsFile("the whole content")),
  };
}

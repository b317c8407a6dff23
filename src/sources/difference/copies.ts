// Files of an image that this machine has elsewhere, so that no layer need be read for them.

import { createHash } from "node:crypto";
import { StreamSource } from "../../archive/tar/byte-source.ts";
import { InstallerError } from "../../core/errors.ts";
import { chunksOf, type FilePart } from "./file-part.ts";
import { hashAll } from "./hashing.ts";
import type { FileSink, Finder } from "./indexed-image.ts";
import type { Placed } from "./placed.ts";

/** Tries the finders in turn, and takes only what has the right hash. */
export async function findCopies(
  files: readonly Placed[],
  finders: readonly Finder[],
  signal: AbortSignal,
): Promise<Map<Placed, FilePart>> {
  const copies = new Map<Placed, FilePart>();
  for (const find of finders) {
    const candidates = files.flatMap((file) => {
      const place = file.entry.inode?.hash && !copies.has(file) && find(file);
      return place ? [{ file, part: { ...place, size: file.entry.size } }] : [];
    });
    const hashes = await hashAll(
      candidates.map(({ part }) => part),
      signal,
    );
    for (const [index, { file, part }] of candidates.entries()) {
      if (hashes[index] === file.entry.inode?.hash) {
        copies.set(file, part);
      }
    }
  }
  return copies;
}

/** Checks the hash again, since the root's stamps will vouch for what is written. */
export async function sendCopy(file: Placed, part: FilePart, sink: FileSink): Promise<void> {
  const hash = createHash("sha256");
  async function* hashed(): AsyncGenerator<Buffer> {
    for (const bytes of chunksOf(part)) {
      hash.update(bytes);
      yield bytes;
    }
  }
  const chunks = hashed();
  await sink.write(file, new StreamSource(chunks)).finally(() => chunks.return(undefined));
  if (hash.digest("base64") !== file.entry.inode?.hash) {
    throw new InstallerError("machine", `${Buffer.from(part.location)} changed while it was copied`, {
      hint: "try again; if it recurs, check the disk",
    });
  }
}

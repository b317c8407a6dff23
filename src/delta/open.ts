import { InstallerError, locateError } from "../core/errors.ts";
import { listOf } from "../core/suggest.ts";
import type { Host } from "../system/exec/host.ts";
import { Scratch } from "../system/files/scratch.ts";
import { bytesArtifact, fileArtifact } from "../trust/artifact.ts";
import type { Signed } from "../trust/signed.ts";
import { type Policy, type Signer, verifySigned } from "../trust/verify.ts";
import { Archive, SIDECAR } from "./archive.ts";
import { readDiffah } from "./diffah/read.ts";
import type { Baseline, Delta, DeltaImage } from "./model.ts";
import { INDEX } from "./native/format.ts";
import { readNative } from "./native/read.ts";

/**
 * Opens a delta in either format, which its content shows. A zstd-compressed one is decompressed under
 * `scratchFolder`.
 */
export async function openDelta(host: Host, path: string, scratchFolder?: string): Promise<Delta> {
  try {
    const archive = await Archive.open(host, path, () => new Scratch(host, scratchFolder));
    if (archive.has(SIDECAR) === archive.has(INDEX)) {
      throw new InstallerError("content", `it is not a delta, which has either ${INDEX} or ${SIDECAR}`);
    }
    if (archive.has(SIDECAR)) {
      return await readDiffah(host, archive);
    }
    if (archive.path !== path) {
      throw new InstallerError("content", "only diffah's archives may be wrapped in zstd", {
        hint: "decompress it first: zstd -d",
      });
    }
    return await readNative(host, archive);
  } catch (error) {
    throw locateError(path, error);
  }
}

/**
 * Picks the image called `name`. Without a name, picks the only image, or the one that was made against this
 * baseline.
 */
export function chooseImage({ images }: Delta, name: string | undefined, baseline: Baseline): DeltaImage {
  const [chosen, other] = images.filter((image) =>
    name === undefined
      ? images.length === 1 || baseline.digests.includes(image.baseline.digest)
      : image.name === name,
  );
  if (chosen && !other) {
    return chosen;
  }

  const names = listOf(
    images.map((image) => image.name),
    "and",
  );
  if (name !== undefined) {
    throw new InstallerError("usage", `the delta has no image ${name}; it has ${names}`);
  }
  const hint = "delta apply --image NAME picks one";
  if (chosen) {
    throw new InstallerError(
      "usage",
      `several of the delta's images, ${names}, were made against this baseline`,
      { hint },
    );
  }
  throw new InstallerError(
    "content",
    `none of the delta's images, ${names}, was made against this baseline`,
    { hint },
  );
}

/**
 * Accepts a signature of the sidecar, as diffah makes them, or of the whole file. Either covers the images'
 * manifests.
 */
export async function verifyDelta(
  host: Host,
  path: string,
  delta: Delta,
  signed: Signed,
  policy: Policy,
): Promise<Signer> {
  const sidecarSigner =
    delta.signedBytes &&
    (await verifySigned(signed, bytesArtifact(delta.signedBytes), policy).catch(() => undefined));
  return sidecarSigner ?? verifySigned(signed, fileArtifact(path, host.signal), policy);
}

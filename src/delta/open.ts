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

/** Tells the format by the content. `scratchFolder` takes an archive that has to be unwrapped. */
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

/** The one that is named, the only one, or the one that was made against this baseline. */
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
  throw new InstallerError(
    chosen ? "usage" : "content",
    `${chosen ? "several" : "none"} of the delta's images, ${names}, ${chosen ? "were" : "was"} made against this baseline`,
    {
      hint: "delta apply --image NAME picks one",
    },
  );
}

/** A signature of the file, or as diffah makes them, of the sidecar. Either binds the manifests in it. */
export async function verifyDelta(
  host: Host,
  path: string,
  delta: Delta,
  signed: Signed,
  policy: Policy,
): Promise<Signer> {
  const ofSidecar =
    delta.signedBytes &&
    (await verifySigned(signed, bytesArtifact(delta.signedBytes), policy).catch(() => undefined));
  return ofSidecar ?? verifySigned(signed, fileArtifact(path, host.signal), policy);
}

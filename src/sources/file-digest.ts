import { fileArtifact } from "../trust/artifact.ts";

/** The digest that stands for a source that is a single file, as `sha256:HEX`. */
export async function fileDigest(path: string, signal: AbortSignal): Promise<string> {
  const hash = await fileArtifact(path, signal).digest("sha256");
  return `sha256:${hash.toString("hex")}`;
}

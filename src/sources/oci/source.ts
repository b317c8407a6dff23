import { TYPICAL_COMPRESSION_RATIO } from "../../archive/compression.ts";
import { NETWORK_DEFAULTS, type SourceOptions } from "../../net/options.ts";
import { checkLayersPresent, checkPlatform, type OciImage, readImage } from "../../oci/image.ts";
import { openStore } from "../../oci/open-store.ts";
import { parseReference } from "../../oci/reference.ts";
import type { Host } from "../../system/exec/host.ts";
import { type ImageSource, type Measurement, mountpointOf } from "../source.ts";
import type { SourceVerifier } from "../verification.ts";
import { INSTALL_STORAGE } from "./staging.ts";
import { unpackImage } from "./unpack.ts";

export async function openOciSource(
  host: Host,
  source: string,
  options: SourceOptions,
  verifier: SourceVerifier | undefined,
): Promise<ImageSource> {
  const reference = parseReference(source);
  const image = await readImage(await openStore(host, reference, options));
  await verifier?.checkImage(image);
  checkPlatform(image);
  await checkLayersPresent(image);

  const usesZstd = image.manifest.layers.some(({ mediaType }) => mediaType.endsWith("zstd"));
  const tag = reference.tag ?? "latest";
  const parallelDownloads = options.parallelDownloads ?? NETWORK_DEFAULTS.parallelDownloads;
  return {
    tools: usesZstd ? ["tar", "mkfifo", "zstd"] : ["tar", "mkfifo"],
    paths: reference.kind === "registry" ? [] : [reference.path],
    unpackedBytes: measureImage(image, []).byMountpoint.get("/")?.likely ?? 0,
    measure: async (mountpoints) => measureImage(image, mountpoints),
    unpack: (destination) => unpackImage(host, image, tag, destination, parallelDownloads),
  };
}

/** Estimates an image's space. Only the blobs' sizes are known beforehand, not where in the tree their content goes. */
export function measureImage(
  { manifest, config }: Pick<OciImage, "manifest" | "config">,
  mountpoints: readonly string[],
): Measurement {
  const sum = (sizes: Iterable<number>): number => [...sizes].reduce((total, size) => total + size, 0);
  // A blob that several layers use is stored once.
  const blobSizes = new Map(manifest.layers.map(({ digest, size }) => [digest, size]));
  const storedBytes = sum(blobSizes.values());
  const tarSizes = manifest.layers.map(({ digest, size }, index) => {
    const isUncompressed = digest === config.diffIds[index];
    return isUncompressed ? size : size * TYPICAL_COMPRESSION_RATIO;
  });

  const byMountpoint = new Map([["/", { least: 0, likely: sum(tarSizes) }]]);
  const storageMountpoint = mountpointOf(INSTALL_STORAGE, mountpoints);
  const unpackedThere = byMountpoint.get(storageMountpoint)?.likely ?? 0;
  byMountpoint.set(storageMountpoint, { least: storedBytes, likely: storedBytes + unpackedThere });

  // Later layers may delete much, but each is on disk in full at some point. At most half of a tar is padding.
  const largestLayerBytes = Math.max(...manifest.layers.map(({ size }) => size));
  return { byMountpoint, least: storedBytes + largestLayerBytes / 2 };
}

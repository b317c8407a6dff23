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
  return {
    tools: [
      "tar",
      "mkfifo",
      ...(image.manifest.layers.some(({ mediaType }) => mediaType.endsWith("zstd")) ? ["zstd"] : []),
    ],
    paths: reference.kind === "registry" ? [] : [reference.path],
    unpackedBytes: measureImage(image, []).byMountpoint.get("/")?.likely ?? 0,
    measure: async (mountpoints) => measureImage(image, mountpoints),
    unpack: (destination) =>
      unpackImage(
        host,
        image,
        reference.tag ?? "latest",
        destination,
        options.parallelDownloads ?? NETWORK_DEFAULTS.parallelDownloads,
      ),
  };
}

/** Only the blobs' sizes are known beforehand, and not where in the tree their content goes. */
export function measureImage(
  { manifest, config }: Pick<OciImage, "manifest" | "config">,
  mountpoints: readonly string[],
): Measurement {
  const sum = (sizes: Iterable<number>): number => [...sizes].reduce((total, size) => total + size, 0);
  const stored = sum(new Map(manifest.layers.map(({ digest, size }) => [digest, size])).values());
  const unpacked = sum(
    manifest.layers.map(
      ({ digest, size }, index) => size * (digest === config.diffIds[index] ? 1 : TYPICAL_COMPRESSION_RATIO),
    ),
  );
  const byMountpoint = new Map([["/", { least: 0, likely: unpacked }]]);
  const store = mountpointOf(INSTALL_STORAGE, mountpoints);
  byMountpoint.set(store, { least: stored, likely: stored + (byMountpoint.get(store)?.likely ?? 0) });
  // Later layers may delete much, but each is there whole at some time; tar's padding is at most half of it.
  return { byMountpoint, least: stored + Math.max(...manifest.layers.map(({ size }) => size)) / 2 };
}

import { renameSync, rmSync } from "node:fs";
import { join } from "node:path";
import { TYPICAL_COMPRESSION_RATIO } from "../../archive/compression.ts";
import { locateError } from "../../core/errors.ts";
import { allLayers, baselineOf } from "../../delta/model.ts";
import { chooseImage, openDelta } from "../../delta/open.ts";
import type { SourceOptions } from "../../net/options.ts";
import { checkLayersPresent, checkPlatform, readImage } from "../../oci/image.ts";
import { openStore } from "../../oci/open-store.ts";
import { parseReference } from "../../oci/reference.ts";
import { ImageStorage } from "../../oci/storage.ts";
import type { Host } from "../../system/exec/host.ts";
import { RootFiles } from "../../system/files/root-files.ts";
import { Scratch } from "../../system/files/scratch.ts";
import { copyTree, removeTree } from "../../system/files/trees.ts";
import { isOutOfSpace } from "../../system/files/write-errors.ts";
import { type Destination, type ImageSource, mountpointOf } from "../source.ts";
import type { SourceVerifier } from "../verification.ts";
import { measureImage } from "./source.ts";
import { INSTALL_STORAGE, makeStaging } from "./staging.ts";
import { unpackLayers } from "./unpack.ts";

/** The image that a delta makes of `source`. It is checked now, and rebuilt on the target's disk, since a live system has little room. */
export async function openDeltaSource(
  host: Host,
  { source, path }: { source: string; path: string },
  options: SourceOptions,
  verifier: SourceVerifier | undefined,
): Promise<ImageSource> {
  const reference = parseReference(source);
  const old = await readImage(await openStore(host, reference, options));
  const baseline = baselineOf(old);
  const delta = await openDelta(host, path);
  const image = chooseImage(delta, undefined, baseline);
  await verifier?.checkDelta(path, delta, image);
  checkPlatform(image);
  await checkLayersPresent(old);
  await delta
    .check(image, baseline, () => {})
    .catch((error: unknown) => Promise.reject(locateError(path, error)));
  const { layers } = image.manifest;
  const unpackedBytes = measureImage(image, []).byMountpoint.get("/")?.likely ?? 0;
  let storage = new ImageStorage("");

  const rebuild = async ({ root, mountpoints, onProgress }: Destination): Promise<void> => {
    storage = new ImageStorage(makeStaging(join(root, mountpointOf(INSTALL_STORAGE, mountpoints))));
    host.cleanup.defer("remove the rebuilt layers", () =>
      rmSync(storage.folder, { recursive: true, force: true }),
    );
    await host.withCleanupScope(async () => {
      const scratch = new Scratch(host, storage.folder);
      const rebuilt = await delta.rebuild(image, allLayers(image), { baseline, scratch, onProgress });
      for (const layer of rebuilt) {
        await storage.take(image, layer, host.signal);
      }
    });
    storage.add(image, []);
    storage.keepOnly(new Map([["latest", image]]));
  };

  const unpack = async (destination: Destination): Promise<void> => {
    const held = storage.layersOf(image).filter((layer) => layer !== undefined);
    const tarBytes = layers.reduce((sum, { size }) => sum + size * TYPICAL_COMPRESSION_RATIO, 0);
    const [first = "", second] = await unpackLayers(host, held, Math.round(tarBytes), destination);
    const [a, b] = [new RootFiles(first), second === undefined ? undefined : new RootFiles(second)];
    a.makeDirectory("/var");
    await removeTree(host, a.locateEntry(INSTALL_STORAGE));
    await host.run(["chmod", "755", storage.folder]);
    renameSync(storage.folder, a.locateEntry(INSTALL_STORAGE));
    a.write("/.oci_digest", image.digest);
    try {
      if (b && mountpointOf(INSTALL_STORAGE, destination.mountpoints) === "/") {
        await copyTree(host, a.locate(INSTALL_STORAGE), b.locateEntry(INSTALL_STORAGE));
      }
      b?.write("/.oci_digest", image.digest);
    } catch (error) {
      if (!isOutOfSpace(error) || !destination.secondRoot?.abandon) {
        throw error;
      }
      await destination.secondRoot.abandon();
    }
  };

  return {
    tools: ["tar", "mkfifo", "zstd", "cp"],
    paths: [path, ...(reference.kind === "registry" ? [] : [reference.path])],
    unpackedBytes,
    measure: async (mountpoints) => measureImage(image, mountpoints),
    download: { verb: "applying the delta to", bytes: unpackedBytes / 10, run: rebuild },
    unpack,
  };
}

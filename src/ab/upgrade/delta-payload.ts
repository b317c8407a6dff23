import { resolve } from "node:path";
import { locateError } from "../../core/errors.ts";
import type { Baseline } from "../../delta/model.ts";
import { chooseImage, openDelta } from "../../delta/open.ts";
import { checkPlatform } from "../../oci/image.ts";
import { SourceVerifier } from "../../sources/verification.ts";
import { Scratch } from "../../system/files/scratch.ts";
import { followedImage } from "../state/config.ts";
import type { Session } from "../system/session.ts";
import type { AbSystem } from "../system/system.ts";
import { layeredPayload, type Payload, storageOf, storedImages } from "./payload.ts";
import { policyOf, type UpgradeRequest } from "./update.ts";

/** All that the system keeps, of both roots. */
function baselineOf(system: AbSystem): Baseline {
  const images = [...storedImages(system).values()];
  const storage = storageOf(system);
  const layers = images.flatMap((image) =>
    storage.layersOf(image).flatMap((layer, index) => {
      const { digest = "", mediaType = "" } = image.manifest.layers[index] ?? {};
      return layer
        ? [{ ...layer, mediaType, digest: layer.path === storage.layerPath(layer.diffId) ? "" : digest }]
        : [];
    }),
  );
  return { digests: [...new Set(images.map(({ digest }) => digest))], layers };
}

/** The image that a delta makes of the stored ones, held to the system's policy without any network. */
export async function deltaPayload(session: Session, path: string, wanted: UpgradeRequest): Promise<Payload> {
  const { host, system, network } = session;
  const at = (error: unknown): Promise<never> => Promise.reject(locateError(path, error));
  const baseline = baselineOf(system);
  const delta = await openDelta(host, path);
  const image = chooseImage(delta, undefined, baseline);
  const verify = policyOf(session, wanted);
  if (verify) {
    await new SourceVerifier(host, verify, network).checkDelta(path, delta, image).catch(at);
  }
  checkPlatform(image);
  const storage = storageOf(system);
  const lacking = storage
    .layersOf(image, [...storedImages(system).values()])
    .flatMap((layer, index) => (layer ? [] : index));
  const payload = layeredPayload(
    session,
    image,
    followedImage(system.config) ?? resolve(path),
    (missing, onProgress) =>
      host.withCleanupScope(async () => {
        const scratch = new Scratch(host, storage.partialFolder());
        for (const layer of await delta
          .rebuild(image, missing, { baseline: baselineOf(system), scratch, onProgress })
          .catch(at)) {
          await storage.take(image, layer, host.signal);
        }
      }),
  );
  return {
    ...payload,
    // The quicker compression makes larger layers.
    scratchBytes: delta.scratchBytes(image, lacking) + payload.missingBytes / 4,
    rehearse: () => delta.check(image, baseline, () => {}).catch(at),
  };
}

import { InstallerError } from "../../core/errors.ts";
import type { Host } from "../../system/host.ts";
import { checkArchitecture } from "../architecture.ts";
import type { ImageSource } from "../destination.ts";
import { type ImageReference, parseReference } from "../reference.ts";
import { checkLayersPresent, type ImageStore, readImage } from "./image.ts";
import { openLocalStore } from "./local-stores.ts";
import { unpackImage } from "./unpack.ts";

export interface OciOptions {
  /** Talk plain HTTP to a registry that is not on loopback. */
  readonly plainHttp?: boolean;
}

export async function openOciSource(host: Host, source: string, options: OciOptions): Promise<ImageSource> {
  const reference = parseReference(source);
  const image = await readImage(await openStore(host, reference, options));
  const { os = "linux", architecture } = image.config.platform;
  if (os !== "linux") throw new InstallerError("content", `the image is for ${os}, not Linux`);
  if (architecture) checkArchitecture(architecture);
  await checkLayersPresent(image);
  return {
    tools: [
      "tar",
      ...(image.manifest.layers.some(({ mediaType }) => mediaType.endsWith("zstd")) ? ["zstd"] : []),
    ],
    unpack: (destination) => unpackImage(host, image, reference.tag ?? "latest", destination),
  };
}

async function openStore(host: Host, reference: ImageReference, options: OciOptions): Promise<ImageStore> {
  if (reference.kind !== "registry") return openLocalStore(reference);
  // The HTTP client is most of the program's size.
  const { RegistryStore } = await import("../registry/store.ts");
  return new RegistryStore(host, reference, options.plainHttp ?? false);
}

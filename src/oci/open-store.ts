import type { SourceOptions } from "../net/options.ts";
import type { Host } from "../system/exec/host.ts";
import type { ImageStore } from "./image.ts";
import { openLocalStore } from "./local-stores.ts";
import type { ImageReference } from "./reference.ts";

export async function openStore(
  host: Host,
  reference: ImageReference,
  options: SourceOptions,
): Promise<ImageStore> {
  if (reference.kind !== "registry") {
    return openLocalStore(reference);
  }
  // Loaded only when needed, since the HTTP client is most of the program's size.
  const { RegistryStore } = await import("./registry/store.ts");
  return new RegistryStore(host, reference, options);
}

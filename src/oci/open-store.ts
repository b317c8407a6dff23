import type { SourceOptions } from "../net/options.ts";
import type { Host } from "../system/exec/host.ts";
import type { ImageStore, LocatedImage } from "./image.ts";
import { openLocalStore } from "./local-stores.ts";
import type { ImageReference } from "./reference.ts";

/** `screen` throws for an image that may not be read. It is called before anything is. */
export async function locateImage(
  host: Host,
  reference: ImageReference,
  options: SourceOptions,
  screen: (reference: ImageReference) => void = () => {},
): Promise<LocatedImage> {
  if (reference.kind === "registry") {
    // Loaded only when needed, since the HTTP client is most of the program's size.
    const { locateInRegistry } = await import("./registry/locate.ts");
    return locateInRegistry(host, reference, options, screen);
  }
  screen(reference);
  return { store: await openLocalStore(host, reference), reference, decisions: [] };
}

/** For looking at an image. One that is to be installed or copied goes through `ContainerPolicy`. */
export async function openStore(
  host: Host,
  reference: ImageReference,
  options: SourceOptions,
): Promise<ImageStore> {
  const { store, decisions } = await locateImage(host, reference, options);
  logDecisions(host, decisions);
  return store;
}

export function logDecisions(host: Host, decisions: readonly string[]): void {
  for (const message of decisions) {
    host.emit({ type: "detail", message });
  }
}

// A mirror may have an image's tag and lack some of its parts, as when it is still being filled. Those parts are named
// by their digests, so any later server in registries.conf can stand in for it.

import { asInstallerError } from "../../core/errors.ts";
import type { Host } from "../../system/exec/host.ts";
import type { ImageStore } from "../image.ts";
import type { Descriptor } from "../manifest.ts";
import type { RegistryStore } from "./store.ts";

export class MirroredStore implements ImageStore {
  readonly #host: Host;
  /** The mirror that answered for the tag. Signatures and deltas are listed only by this one. */
  readonly #mirror: RegistryStore;
  /** In the order of asking. A server that has failed goes last, so that it is not waited for at every layer. */
  #stores: readonly RegistryStore[];
  readonly #reported = new Set<RegistryStore>();

  constructor(host: Host, mirror: RegistryStore, fallbacks: readonly RegistryStore[]) {
    this.#host = host;
    this.#mirror = mirror;
    this.#stores = [mirror, ...fallbacks];
  }

  topManifest(): Promise<Buffer> {
    return this.#mirror.topManifest();
  }

  attachments(digest: string): AsyncIterable<Buffer> {
    return this.#mirror.attachments(digest);
  }

  referrers(digest: string, artifactType: string): Promise<Descriptor[]> {
    return this.#mirror.referrers(digest, artifactType);
  }

  manifest(descriptor: Descriptor): AsyncIterable<Buffer> {
    // A manifest comes in one chunk, so there is never a part to skip.
    return this.#fromAny(this.#host.signal, (store) => store.manifest(descriptor));
  }

  blob(descriptor: Descriptor, signal = this.#host.signal): AsyncIterable<Buffer> {
    return this.restOfBlob(descriptor, 0, signal);
  }

  restOfBlob(descriptor: Descriptor, start: number, signal: AbortSignal): AsyncIterable<Buffer> {
    return this.#fromAny(signal, (store, received) => store.restOfBlob(descriptor, start + received, signal));
  }

  async blobSize(descriptor: Descriptor): Promise<number | undefined> {
    const errors: unknown[] = [];
    for (const store of this.#stores) {
      try {
        await store.chooseProtocol();
        return await store.blobSize(descriptor);
      } catch (error) {
        this.#host.signal.throwIfAborted();
        this.#demote(store, error);
        errors.push(error);
      }
    }
    throw errors[0];
  }

  /** Each server continues from the byte at which the one before it failed. */
  async *#fromAny(
    signal: AbortSignal,
    read: (store: RegistryStore, received: number) => AsyncIterable<Buffer>,
  ): AsyncGenerator<Buffer> {
    const errors: unknown[] = [];
    let received = 0;
    for (const store of this.#stores) {
      // A stream that is destroyed throws its error in at the `yield`. That is no failure of the server.
      let isYielding = false;
      try {
        await store.chooseProtocol();
        for await (const chunk of read(store, received)) {
          received += chunk.length;
          isYielding = true;
          yield chunk;
          isYielding = false;
        }
        return;
      } catch (error) {
        if (isYielding || signal.aborted) {
          throw error;
        }
        this.#demote(store, error);
        errors.push(error);
      }
    }
    throw errors[0];
  }

  #demote(store: RegistryStore, error: unknown): void {
    this.#stores = [...this.#stores.filter((other) => other !== store), store];
    if (!this.#reported.has(store)) {
      this.#reported.add(store);
      this.#host.notice(
        `${store.registry} cannot serve all of the image: ${asInstallerError(error).message}`,
      );
    }
  }
}

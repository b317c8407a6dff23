// The two ways in which a payload gets into a root: by its difference from what is there, or whole.

import { MiB } from "../../core/sizes.ts";
import type { IndexedImage } from "../../sources/difference/indexed-image.ts";
import type { Placed } from "../../sources/difference/placed.ts";
import { RootUpdate, type UpdateOptions } from "../../sources/difference/root-update.ts";
import { Stamps, unsavedStamps } from "../../sources/index/stamps.ts";
import type { Destination } from "../../sources/source.ts";
import type { Host } from "../../system/exec/host.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { emptyFilesystem, trimFilesystem } from "../../system/files/trees.ts";

export interface WriteTarget extends Omit<UpdateOptions, "stamps"> {
  readonly files: RootFiles;
  /** Where the root's stamps are kept, if it has any. */
  readonly stampsPath?: string;
  /** Whether the volume must get back every block that is freed, as a thin pool must. */
  readonly alwaysTrims?: boolean;
}

export interface RootWrite {
  /** The files that stay in the root, and that a deferred scrub has yet to read back. */
  readonly unscrubbed?: readonly Placed[];
  /** Removes what the payload does not have. */
  clear(): Promise<void>;
  write(onProgress: Destination["onProgress"]): Promise<void>;
  /** After `write`: the stamps of what it left in the root. */
  newStamps?(): Stamps;
  /** Call once the root is synced. */
  saveStamps?(): void;
}

/** A trim takes longer than a small upgrade does, and less than this is not missed in an image file or on an SSD. */
const MIN_TRIMMED_BYTES = 128 * MiB;

/** `complete` adds to the root what the image itself lacks. */
export async function planDifference(
  host: Host,
  image: IndexedImage,
  target: WriteTarget,
  complete?: () => Promise<void> | void,
): Promise<RootWrite> {
  const { files, stampsPath, alwaysTrims } = target;
  let update: RootUpdate | undefined = await RootUpdate.plan(host, image, files.root, {
    ...target,
    stamps: new Stamps(stampsPath),
  });
  let saveStamps: (() => void) | undefined;
  return {
    unscrubbed: update.unscrubbed,
    async clear() {
      const freedBytes = (await update?.removeSurplus()) ?? 0;
      if (alwaysTrims || freedBytes >= MIN_TRIMMED_BYTES) {
        await trimFilesystem(host, files.root);
      }
    },
    async write(onProgress) {
      await update?.writeMissing(onProgress);
      saveStamps = stampsPath === undefined ? undefined : await update?.takeStamps(stampsPath);
      // It holds an object for each entry of the image.
      update = undefined;
      await complete?.();
    },
    newStamps: () => new Stamps(stampsPath && unsavedStamps(stampsPath)),
    saveStamps: () => saveStamps?.(),
  };
}

export function planWhole(
  host: Host,
  { files }: WriteTarget,
  unpack: (destination: Destination) => Promise<void>,
): RootWrite {
  return {
    clear: () => emptyFilesystem(host, files.root),
    write: (onProgress) => unpack({ root: files.root, mountpoints: [], onProgress }),
  };
}

import {
  constants,
  copyFileSync,
  mkdtempSync,
  readdirSync,
  renameSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { copyFile } from "node:fs/promises";
import { dirname, join, relative } from "node:path";
import { toByteString } from "../../archive/tar/entry.ts";
import { codeOf } from "../../core/errors.ts";
import { blobPath } from "../../oci/digest.ts";
import type { OciImage } from "../../oci/image.ts";
import { MEDIA_TYPES, REF_NAME } from "../../oci/manifest.ts";
import { RootFiles } from "../../system/files/root-files.ts";
import { type Destination, footprint, mountpointOf } from "../source.ts";
import type { Roots } from "../tree/roots.ts";

export const INSTALL_STORAGE = "/var/storage";
const STAGING_PREFIX = ".installer-blobs-";

/**
 * The OCI layout that an installed system keeps. Blobs wait in a folder with a random name on the
 * same filesystem, because until the last layer the image may still change what /var is.
 */
export class Storage {
  readonly #staging: string;
  #secondStaging: string | undefined;
  /** The blobs that are whole in that. */
  readonly #copied = new Set<string>();
  #copying: Promise<void> = Promise.resolve();

  constructor({ root, mountpoints, secondRoot }: Destination) {
    const home = mountpointOf(INSTALL_STORAGE, mountpoints);
    this.#staging = makeStaging(join(root, home));
    // In a thin pool, every byte of that root is counted before it is written.
    if (home === "/" && secondRoot?.budget === Number.POSITIVE_INFINITY) {
      this.#secondStaging = makeStaging(secondRoot.root);
    }
  }

  stagedPath(digest: string, staging = this.#staging): string {
    return join(staging, digest.replace(":", "-"));
  }

  /** Copies a verified blob for the second root, in the background. If that fails, `commit` tries again and says why. */
  copyAhead(digest: string): void {
    this.#copying = this.#copying.then(async () => {
      if (!this.#secondStaging) {
        return;
      }
      const copy = this.stagedPath(digest, this.#secondStaging);
      await copyFile(this.stagedPath(digest), copy).then(
        () => this.#copied.add(digest),
        () => {},
      );
    });
  }

  /** Before the second root is emptied. */
  async stopCopying(): Promise<void> {
    this.#secondStaging = undefined;
    await this.#copying;
  }

  /** Moves the verified blobs into place, and records the image's digest, in each root. */
  async commit(image: OciImage, tag: string, roots: Roots): Promise<void> {
    await this.#copying;
    const { manifest, manifestBytes, digest } = image;
    const top = { mediaType: manifest.mediaType, digest, size: manifestBytes.length };
    const blobs = [
      ...new Map([top, manifest.config, ...manifest.layers].map((blob) => [blob.digest, blob])).values(),
    ];
    const first = new RootFiles(roots.first);
    const storedPath = (blob: { digest: string }): string => `${INSTALL_STORAGE}/${blobPath(blob.digest)}`;
    const storage = toByteString(`/${relative(roots.first, first.locate(INSTALL_STORAGE))}/index.json`);

    roots.charge(
      storage,
      blobs.reduce((sum, { size }) => sum + footprint(size), 0),
    );
    roots.each(storage, (_, root) => {
      const files = new RootFiles(root);
      if (root === roots.first) {
        writeFileSync(this.stagedPath(digest), manifestBytes);
        writeFileSync(this.stagedPath(manifest.config.digest), image.configBytes);
      }
      for (const blob of blobs) {
        files.makeDirectory(dirname(storedPath(blob)));
        files.remove(storedPath(blob));
        if (root === roots.first) {
          move(this.stagedPath(blob.digest), files.locateEntry(storedPath(blob)));
        } else if (this.#copied.has(blob.digest)) {
          move(this.stagedPath(blob.digest, this.#secondStaging), files.locateEntry(storedPath(blob)));
        } else {
          copy(first.locate(storedPath(blob)), files.locateEntry(storedPath(blob)));
        }
      }
      const index = {
        schemaVersion: 2,
        mediaType: MEDIA_TYPES.index,
        manifests: [{ ...top, annotations: { [REF_NAME]: tag } }],
      };
      files.write(`${INSTALL_STORAGE}/oci-layout`, JSON.stringify({ imageLayoutVersion: "1.0.0" }));
      files.write(`${INSTALL_STORAGE}/index.json`, JSON.stringify(index));
    });
    roots.each("/.oci_digest", (_, root) => new RootFiles(root).write("/.oci_digest", digest));
  }

  async discardStaging(): Promise<void> {
    const folders = [this.#staging, this.#secondStaging];
    await this.stopCopying();
    for (const folder of folders) {
      if (folder) {
        rmSync(folder, { recursive: true, force: true });
      }
    }
  }
}

/** In place of any that a killed run left. */
export function makeStaging(folder: string): string {
  for (const name of readdirSync(folder).filter((entry) => entry.startsWith(STAGING_PREFIX))) {
    rmSync(join(folder, name), { recursive: true });
  }
  return mkdtempSync(join(folder, STAGING_PREFIX));
}

function copy(from: string, to: string): void {
  copyFileSync(from, to, constants.COPYFILE_EXCL);
}

function move(from: string, to: string): void {
  try {
    renameSync(from, to);
  } catch (error) {
    if (codeOf(error) !== "EXDEV") {
      throw error;
    }
    copy(from, to);
  }
}

import { lstatSync, readdirSync, unlinkSync } from "node:fs";
import { join } from "node:path";
import { InstallerError, ignoring } from "../../core/errors.ts";
import { isBelow, isWithin } from "../../core/paths.ts";
import { allSettledOrThrow } from "../../core/wait.ts";
import type { Host } from "../../system/exec/host.ts";
import { LONG_TIMEOUT, ToolError } from "../../system/exec/run.ts";
import { RootFiles } from "../../system/files/root-files.ts";
import { isOutOfSpace } from "../../system/files/write-errors.ts";
import { mountHolding } from "../../system/mount/mounts.ts";
import type { Destination } from "../source.ts";
import { corrupt, type Listing } from "./listing.ts";

const NOT_ALL_METADATA_SET = 2;
/** Its defaults take 512 MB. */
const QUEUE_MB = "16";

export class Extraction {
  readonly #host: Host;
  readonly #file: string;
  readonly #listing: Listing;
  #onWritten: (more: number) => void = () => {};

  constructor(host: Host, file: string, listing: Listing) {
    this.#listing = listing;
    this.#host = host;
    this.#file = file;
  }

  /** One unsquashfs for each filesystem, which turns a hard link across two of them into a copy. */
  async unpack({ root, mountpoints, secondRoot, onProgress }: Destination): Promise<void> {
    const total =
      this.#listing.bytesBelow("/", []) + (secondRoot ? this.#listing.bytesBelow("/", mountpoints) : 0);
    let written = 0;
    this.#onWritten = (more) => {
      written += more;
      onProgress(Math.min(written, total), total);
    };
    onProgress(0, total);
    const fillFirst = async (): Promise<void> => {
      // The root goes last, because the others touch the times of the directories above them.
      for (const path of [...mountpoints.toSorted((a, b) => b.length - a.length), "/"]) {
        await this.#extract(root, path, mountpoints);
      }
    };
    const fillSecond = async (): Promise<void> => {
      if (!secondRoot) {
        return;
      }
      const { abandon, budget } = secondRoot;
      if (abandon && (this.#listing.footprints(mountpoints).get("/")?.likely ?? 0) > budget) {
        return abandon();
      }
      await this.#extract(secondRoot.root, "/", mountpoints).catch((error: unknown) => {
        if (abandon && isOutOfSpace(error)) {
          return abandon();
        }
        throw error;
      });
    };
    await allSettledOrThrow([fillFirst(), fillSecond()]);
    // Holes and hard links are counted, but not written.
    onProgress(total, total);
  }

  async #extract(root: string, path: string, mountpoints: readonly string[]): Promise<void> {
    const nested = mountpoints.filter((mountpoint) => isBelow(mountpoint, path));
    this.#clearOldSymlinks(root, path, nested);
    const mount = mountHolding(join(root, path));
    const plain = mount?.type === "vfat";
    const result = await this.#host.run(
      [
        ...[
          "unsquashfs",
          "-force",
          "-quiet",
          "-no-progress",
          "-data-queue",
          QUEUE_MB,
          "-frag-queue",
          QUEUE_MB,
        ],
        ...(plain ? ["-no-xattrs"] : []),
        ...["-dest", root, ...this.#selection(path, nested)],
      ],
      { accept: "all", seconds: LONG_TIMEOUT, onWritten: this.#onWritten },
    );
    const { status, lastOutput, mentions } = result;
    if (status === 0) {
      return;
    }
    const cause = new ToolError("unsquashfs", result);
    const where = `${join(root, path)} on ${mount?.source}`;
    if (
      isOutOfSpace(cause) ||
      mentions(/Input\/output error|Read-only file system|Is a directory|File exists/)
    ) {
      throw new InstallerError("step", `cannot write to ${where}: ${lastOutput}`, {
        cause,
        hint: isOutOfSpace(cause) ? `make ${mount?.source} larger` : undefined,
      });
    }
    if (status === NOT_ALL_METADATA_SET && mentions(/not supported|not permitted/)) {
      this.#host.warn(`${where} cannot hold all links, owners or attributes of the image: ${lastOutput}`);
      return;
    }
    throw corrupt(lastOutput);
  }

  /** The file, and the arguments that pick `path` without the mountpoints below it. */
  #selection(path: string, nested: readonly string[]): string[] {
    const excluded = nested.length > 0 ? ["-exclude-list", ...nested, ";"] : [];
    return ["-no-wildcards", ...excluded, this.#file, ...(path === "/" ? [] : [path])];
  }

  /** unsquashfs writes through a symlink that a kept filesystem has where the image has something else. */
  #clearOldSymlinks(root: string, path: string, nested: readonly string[]): void {
    const isOurs = (entry: string): boolean =>
      entry.endsWith("/lost+found") || nested.some((other) => isWithin(other, entry));
    if (readdirSync(join(root, path)).every((name) => isOurs(join(path, name)))) {
      return;
    }
    const files = new RootFiles(root);
    for (const entry of this.#listing.paths()) {
      if (!isBelow(entry, path) || nested.some((other) => isWithin(entry, other))) {
        continue;
      }
      const location = join(root, entry);
      const stats = ignoring(["ENOENT", "ENOTDIR"], () => lstatSync(location));
      if (stats?.isSymbolicLink() && files.locateEntry(entry) === location) {
        unlinkSync(location);
      }
    }
  }
}

// Unpacks a squashfs into the roots with unsquashfs.

import { lstatSync, readdirSync, unlinkSync } from "node:fs";
import { join } from "node:path";
import { InstallerError, ignoring } from "../../core/errors.ts";
import { isBelow, isWithin } from "../../core/paths.ts";
import { allSettledOrThrow } from "../../core/wait.ts";
import { filesystemOfType } from "../../filesystems/registry.ts";
import type { Host } from "../../system/exec/host.ts";
import { LONG_TIMEOUT_SECONDS, type RunResult, ToolError } from "../../system/exec/run.ts";
import { RootFiles } from "../../system/files/root-files.ts";
import { isOutOfSpace } from "../../system/files/write-errors.ts";
import { mountHolding } from "../../system/mount/mounts.ts";
import type { ImageIndex } from "../index/image-index.ts";
import type { Destination, SecondRoot } from "../source.ts";
import { unreadableImage } from "./listing.ts";

/** The exit status of unsquashfs after errors that it did not stop for, such as an owner that it could not set. */
const NON_FATAL_ERRORS_STATUS = 2;
/** With its default queues, unsquashfs takes 512 MB of memory. */
const QUEUE_OPTIONS = ["-data-queue", "16", "-frag-queue", "16"];
const WRITE_ERROR = /Input\/output error|Read-only file system|Is a directory|File exists/;

export class Extraction {
  readonly #host: Host;
  readonly #file: string;
  readonly #index: ImageIndex;
  #onWritten: (bytes: number) => void = () => {};

  constructor(host: Host, file: string, index: ImageIndex) {
    this.#index = index;
    this.#host = host;
    this.#file = file;
  }

  /** Runs one unsquashfs for each filesystem, so a hard link across two of them becomes a copy. */
  async unpack({ root, mountpoints, secondRoot, onProgress }: Destination): Promise<void> {
    const secondRootBytes = secondRoot ? this.#index.storedBytes(mountpoints) : 0;
    const totalBytes = this.#index.storedBytes() + secondRootBytes;
    let writtenBytes = 0;
    this.#onWritten = (bytes) => {
      writtenBytes += bytes;
      onProgress(Math.min(writtenBytes, totalBytes), totalBytes);
    };

    onProgress(0, totalBytes);
    await allSettledOrThrow([
      this.#fillFirstRoot(root, mountpoints),
      this.#fillSecondRoot(secondRoot, mountpoints),
    ]);
    // The total includes holes and hard links, which are never written.
    onProgress(totalBytes, totalBytes);
  }

  async #fillFirstRoot(root: string, mountpoints: readonly string[]): Promise<void> {
    // The root goes last, because extracting a mountpoint changes the times of the directories above it.
    const deepestFirst = mountpoints.toSorted((a, b) => b.length - a.length);
    for (const path of [...deepestFirst, "/"]) {
      await this.#extract(root, path, mountpoints);
    }
  }

  async #fillSecondRoot(secondRoot: SecondRoot | undefined, mountpoints: readonly string[]): Promise<void> {
    if (!secondRoot) {
      return;
    }
    const { root, abandon, budget } = secondRoot;
    if (!abandon) {
      return this.#extract(root, "/", mountpoints);
    }

    const likelyBytes = this.#index.spaceNeeded(mountpoints).get("/")?.likely ?? 0;
    if (likelyBytes > budget) {
      return abandon();
    }
    try {
      await this.#extract(root, "/", mountpoints);
    } catch (error) {
      if (!isOutOfSpace(error)) {
        throw error;
      }
      await abandon();
    }
  }

  /** Extracts `path` of the image into `root`, without the mountpoints below it. */
  async #extract(root: string, path: string, mountpoints: readonly string[]): Promise<void> {
    const nested = mountpoints.filter((mountpoint) => isBelow(mountpoint, path));
    this.#clearOldSymlinks(root, path, nested);

    const mount = mountHolding(join(root, path));
    const command = ["unsquashfs", "-force", "-quiet", "-no-progress", ...QUEUE_OPTIONS];
    if (filesystemOfType(mount?.type)?.skipsXattrs) {
      command.push("-no-xattrs");
    }
    command.push("-dest", root, ...this.#selection(path, nested));
    const result = await this.#host.run(command, {
      accept: "all",
      seconds: LONG_TIMEOUT_SECONDS,
      onWritten: this.#onWritten,
    });
    if (result.status !== 0) {
      this.#reportFailure(result, join(root, path), mount?.source);
    }
  }

  /** Blames the target or the image by what unsquashfs printed. Only warns if nothing but metadata was lost. */
  #reportFailure(result: RunResult, folder: string, device: string | undefined): void {
    const { status, lastOutput, mentions } = result;
    const cause = new ToolError("unsquashfs", result);
    const where = `${folder} on ${device}`;
    const isFull = isOutOfSpace(cause);
    if (isFull || mentions(WRITE_ERROR)) {
      throw new InstallerError("step", `cannot write to ${where}: ${lastOutput}`, {
        cause,
        hint: isFull ? `make ${device} larger` : undefined,
      });
    }
    if (status === NON_FATAL_ERRORS_STATUS && mentions(/not supported|not permitted/)) {
      this.#host.warn(`${where} cannot hold all links, owners or attributes of the image: ${lastOutput}`);
      return;
    }
    throw unreadableImage(lastOutput);
  }

  /** The file, and the arguments that pick `path` without the mountpoints below it. */
  #selection(path: string, nested: readonly string[]): string[] {
    const excluded = nested.length > 0 ? ["-exclude-list", ...nested, ";"] : [];
    return ["-no-wildcards", ...excluded, this.#file, ...(path === "/" ? [] : [path])];
  }

  /** Removes a kept filesystem's symlinks at paths that the image has too. unsquashfs would write through them. */
  #clearOldSymlinks(root: string, path: string, nested: readonly string[]): void {
    // A freshly made filesystem holds only lost+found and the folders that lead to nested mountpoints.
    const isOnFreshFilesystem = (entry: string): boolean =>
      entry.endsWith("/lost+found") || nested.some((other) => isWithin(other, entry));
    if (readdirSync(join(root, path)).every((name) => isOnFreshFilesystem(join(path, name)))) {
      return;
    }

    const files = new RootFiles(root);
    for (const entry of this.#index.entries.keys()) {
      if (!isBelow(entry, path) || nested.some((other) => isWithin(entry, other))) {
        continue;
      }
      const location = join(root, entry);
      const stats = ignoring(["ENOENT", "ENOTDIR"], () => lstatSync(location));
      // If the two paths differ, a parent is a symlink, and `location` may lie outside the root.
      if (stats?.isSymbolicLink() && files.locateEntry(entry) === location) {
        unlinkSync(location);
      }
    }
  }
}

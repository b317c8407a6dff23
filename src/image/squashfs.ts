import {
  closeSync,
  fstatSync,
  lstatSync,
  openSync,
  readdirSync,
  readSync,
  statSync,
  unlinkSync,
} from "node:fs";
import { join, resolve } from "node:path";
import { InstallerError, ignoring } from "../core/errors.ts";
import { isBelow, isWithin } from "../core/paths.ts";
import { allSettledOrThrow } from "../core/wait.ts";
import { BlockDevice } from "../system/block.ts";
import { type Host, LONG } from "../system/host.ts";
import { mountHolding } from "../system/mounts.ts";
import { RootFiles } from "../system/root-files.ts";
import { type Destination, footprint, type ImageSource, isOutOfSpace } from "./destination.ts";
import { unreadable } from "./oci/file-sets.ts";

const SUPERBLOCK = 96;
const NOT_ALL_METADATA_SET = 2;
/** Its defaults take 512 MB, and are no faster. */
const QUEUE_MB = "16";

export function openSquashfs(host: Host, source: string): ImageSource {
  const file = resolve(source);
  checkSuperblock(file);
  return { tools: ["unsquashfs"], unpack: (destination) => new Squashfs(host, file).unpack(destination) };
}

function checkSuperblock(file: string): void {
  const superblock = Buffer.alloc(SUPERBLOCK);
  let size: number;
  try {
    const stats = statSync(file);
    if (!stats.isFile() && !stats.isBlockDevice()) throw new InstallerError("content", "it is not a file");
    const fd = openSync(file, "r");
    try {
      readSync(fd, superblock, 0, SUPERBLOCK, 0);
      size = BlockDevice.find(file)?.bytes ?? fstatSync(fd).size;
    } finally {
      closeSync(fd);
    }
  } catch (error) {
    throw unreadable(file, error);
  }
  if (superblock.toString("latin1", 0, 4) !== "hsqs")
    throw new InstallerError("content", "it is not a squashfs image");
  const used = Math.max(Number(superblock.readBigUInt64LE(40)), SUPERBLOCK);
  if (size < used)
    throw new InstallerError("content", `it is truncated: it has ${size} of its ${used} bytes`);
}

class Squashfs {
  readonly #host: Host;
  readonly #file: string;

  constructor(host: Host, file: string) {
    this.#host = host;
    this.#file = file;
  }

  /** One unsquashfs for each filesystem, which turns a hard link across two of them into a copy. */
  async unpack({ root, mountpoints, secondRoot }: Destination): Promise<void> {
    const fillFirst = async (): Promise<void> => {
      // The root goes last, because the others touch the times of the directories above them.
      for (const path of [...mountpoints.toSorted((a, b) => b.length - a.length), "/"]) {
        await this.#extract(root, path, mountpoints);
      }
    };
    const fillSecond = async (): Promise<void> => {
      if (!secondRoot) return;
      const { abandon, budget } = secondRoot;
      if (abandon && Number.isFinite(budget) && (await this.#rootFootprint(mountpoints)) > budget)
        return abandon();
      await this.#extract(secondRoot.root, "/", mountpoints).catch((error: unknown) => {
        if (abandon && isOutOfSpace(error)) return abandon();
        throw error;
      });
    };
    await allSettledOrThrow([fillFirst(), fillSecond()]);
  }

  async #extract(root: string, path: string, mountpoints: readonly string[]): Promise<void> {
    const nested = mountpoints.filter((mountpoint) => isBelow(mountpoint, path));
    await this.#clearOldSymlinks(root, path, nested);
    const mount = mountHolding(join(root, path));
    const plain = mount?.type === "vfat";
    const { status, said } = await this.#host.run(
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
      { accept: "all", seconds: LONG },
    );
    if (status === 0) return;
    const where = `${join(root, path)} on ${mount?.source}`;
    if (
      isOutOfSpace(said) ||
      /Input\/output error|Read-only file system|Is a directory|File exists/.test(said)
    ) {
      throw new InstallerError("step", `cannot write to ${where}: ${said}`, {
        hint: isOutOfSpace(said) ? `make ${mount?.source} larger` : undefined,
      });
    }
    if (status === NOT_ALL_METADATA_SET && /not supported|not permitted/.test(said)) {
      this.#host.warn(`${where} cannot hold all links, owners or attributes of the image: ${said}`);
      return;
    }
    throw corrupt(said);
  }

  /** The file, and the arguments that pick `path` without the mountpoints below it. */
  #selection(path: string, nested: readonly string[]): string[] {
    const excluded = nested.length > 0 ? ["-exclude-list", ...nested, ";"] : [];
    return ["-no-wildcards", ...excluded, this.#file, ...(path === "/" ? [] : [path])];
  }

  /** unsquashfs writes through a symlink that a kept filesystem has where the image has something else. */
  async #clearOldSymlinks(root: string, path: string, nested: readonly string[]): Promise<void> {
    const isOurs = (entry: string): boolean =>
      entry.endsWith("/lost+found") || nested.some((other) => isWithin(other, entry));
    if (readdirSync(join(root, path)).every((name) => isOurs(join(path, name)))) return;
    const files = new RootFiles(root);
    await this.#list(["-ls", "-dest", ".", ...this.#selection(path, nested)], (line) => {
      const entry = resolve("/", line);
      const location = join(root, entry);
      const stats = ignoring(["ENOENT", "ENOTDIR"], () => lstatSync(location));
      if (stats?.isSymbolicLink() && files.locateEntry(entry) === location) unlinkSync(location);
    });
  }

  async #rootFootprint(mountpoints: readonly string[]): Promise<number> {
    let total = 0;
    await this.#list(["-llnumeric", ...this.#selection("/", mountpoints)], (line) => {
      total += footprint(Number(/^-\S+ \S+ +(\d+) /.exec(line)?.[1] ?? 0));
    });
    return total;
  }

  async #list(args: readonly string[], onStdout: (line: string) => void): Promise<void> {
    const { status, said } = await this.#host.run(["unsquashfs", ...args], { accept: "all", onStdout });
    if (status !== 0) throw corrupt(said);
  }
}

function corrupt(said: string): InstallerError {
  return new InstallerError("content", `unsquashfs cannot read it: ${said}`);
}

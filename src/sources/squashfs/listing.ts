import { posix } from "node:path";
import { InstallerError } from "../../core/errors.ts";
import { isWithin, resolveScoped } from "../../core/paths.ts";
import { MiB } from "../../core/sizes.ts";
import type { Host } from "../../system/exec/host.ts";
import {
  footprint,
  mountpointOf,
  noSpaceNeeded,
  pathsDownTo,
  type SpaceNeeded,
  type SystemFiles,
} from "../source.ts";

/** A line of `unsquashfs -llnumeric`: type and mode, owner, size or device numbers, date, time, and ./path. */
const LINE = /^(.)\S+ \S+ +(\d+|\d+, *\d+) \S+ \S+ \.(\/.*)$/s;
const DEFAULT_MAX_READ_BYTES = 4 * MiB;

export function unreadableImage(lastOutput: string): InstallerError {
  return new InstallerError("content", `unsquashfs cannot read it: ${lastOutput}`);
}

/** The entries of a squashfs. Listing them also shows that its inode and directory tables are intact. */
export class Listing implements SystemFiles {
  readonly #host: Host;
  readonly #file: string;
  /** A file's size, a symlink's target, or null for anything else. */
  readonly #entries = new Map<string, number | string | null>();

  private constructor(host: Host, file: string) {
    this.#host = host;
    this.#file = file;
  }

  static async read(host: Host, file: string): Promise<Listing> {
    const listing = new Listing(host, file);

    const { status, lastOutput } = await host.run(["unsquashfs", "-llnumeric", "-dest", ".", file], {
      accept: "all",
      onStdout: (line) => listing.#addLine(line),
    });
    if (status !== 0) {
      throw unreadableImage(lastOutput);
    }
    return listing;
  }

  paths(): Iterable<string> {
    return this.#entries.keys();
  }

  has(path: string): boolean {
    return this.#entries.has(this.#resolve(path));
  }

  /** Looks in every bin and sbin folder, since the usual ones may be symlinks to anywhere. */
  hasCommand(name: string): boolean {
    return this.#findCommand(name) !== undefined;
  }

  nonFolderOn(path: string): string | undefined {
    return pathsDownTo(path).find((prefix) => (this.#entries.get(prefix) ?? null) !== null);
  }

  list(directory: string): string[] {
    const resolved = this.#resolve(directory);
    return [...this.paths()]
      .filter((path) => posix.dirname(path) === resolved)
      .map((path) => posix.basename(path));
  }

  async read(path: string): Promise<string | undefined> {
    return (await this.readBytes(path))?.toString();
  }

  /** The first bytes of the image's shell, which tell its architecture. */
  async shellHeader(): Promise<Buffer | undefined> {
    const shell = this.#findCommand("sh");
    return shell === undefined ? undefined : this.readBytes(shell);
  }

  /** The space needed on each mountpoint. These are upper bounds, since a listing shows neither holes nor hard links. */
  footprints(mountpoints: readonly string[]): Map<string, SpaceNeeded> {
    const byMountpoint = noSpaceNeeded(mountpoints);
    for (const [path, size] of this.#entries) {
      const needed = byMountpoint.get(mountpointOf(path, mountpoints));
      if (needed) {
        needed.likely += footprint(typeof size === "number" ? size : 0);
      }
    }
    return byMountpoint;
  }

  /** The total size of the files below `folder`, without those in the `excluded` folders. */
  bytesBelow(folder: string, excluded: readonly string[]): number {
    let bytes = 0;
    for (const [path, size] of this.#entries) {
      if (
        typeof size === "number" &&
        isWithin(path, folder) &&
        !excluded.some((other) => isWithin(path, other))
      ) {
        bytes += size;
      }
    }
    return bytes;
  }

  #addLine(line: string): void {
    const [, type, size, name] = LINE.exec(line) ?? [];
    if (name === undefined) {
      return;
    }
    if (type !== "l") {
      this.#entries.set(name, type === "-" ? Number(size) : null);
      return;
    }
    // A symlink is listed as "path -> target". Either may itself hold an arrow, but the size is the target's length.
    const target = Buffer.from(name).subarray(-Number(size)).toString();
    const path = name.slice(0, -` -> ${target}`.length);
    this.#entries.set(path, target);
  }

  #findCommand(name: string): string | undefined {
    for (const path of [`/bin/${name}`, `/usr/bin/${name}`]) {
      if (this.has(path)) {
        return path;
      }
    }
    for (const path of this.paths()) {
      if (path.endsWith(`bin/${name}`)) {
        return path;
      }
    }
    return undefined;
  }

  #resolve(path: string): string {
    const readLink = (link: string): string | undefined => {
      const entry = this.#entries.get(link);
      return typeof entry === "string" ? entry : undefined;
    };
    return resolveScoped(path, readLink) ?? "";
  }

  /** Returns undefined for anything but a file of at most `maxBytes`. */
  async readBytes(path: string, maxBytes = DEFAULT_MAX_READ_BYTES): Promise<Buffer | undefined> {
    const resolved = this.#resolve(path);
    const size = this.#entries.get(resolved);
    if (typeof size !== "number" || size > maxBytes) {
      return undefined;
    }
    const cat = this.#host.pipe(["unsquashfs", "-cat", "-no-wildcards", this.#file, resolved], {
      accept: "all",
    });
    cat.stdin.end();
    const [chunks, { status, lastOutput }] = await Promise.all([cat.stdout.toArray(), cat.result]);
    if (status !== 0) {
      throw unreadableImage(lastOutput);
    }
    return Buffer.concat(chunks);
  }
}

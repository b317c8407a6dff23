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

const LINE = /^(.)\S+ \S+ +(\d+|\d+, *\d+) \S+ \S+ \.(\/.*)$/s;
const LARGEST_READ = 4 * MiB;

export function corrupt(lastOutput: string): InstallerError {
  return new InstallerError("content", `unsquashfs cannot read it: ${lastOutput}`);
}

/** The names in a squashfs. Reading them also proves its tables whole. */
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
    const onStdout = (line: string): void => {
      const [, type, size, rest] = LINE.exec(line) ?? [];
      if (rest === undefined) {
        return;
      }
      // A symlink's size is the length of its target, which may itself hold an arrow.
      const target = type === "l" ? Buffer.from(rest).subarray(-Number(size)).toString() : undefined;
      if (target === undefined) {
        listing.#entries.set(rest, type === "-" ? Number(size) : null);
      } else {
        listing.#entries.set(rest.slice(0, -` -> ${target}`.length), target);
      }
    };
    const { status, lastOutput } = await host.run(["unsquashfs", "-llnumeric", "-dest", ".", file], {
      accept: "all",
      onStdout,
    });
    if (status !== 0) {
      throw corrupt(lastOutput);
    }
    return listing;
  }

  paths(): Iterable<string> {
    return this.#entries.keys();
  }

  has(path: string): boolean {
    return this.#entries.has(this.#resolve(path));
  }

  /** In any folder of programs, since the usual ones may be links to anywhere. */
  hasCommand(name: string): boolean {
    return this.#findCommand(name) !== undefined;
  }

  nonFolderOn(path: string): string | undefined {
    return pathsDownTo(path).find((start) => (this.#entries.get(start) ?? null) !== null);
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

  /** Upper bounds, since a listing shows neither holes nor hard links. */
  footprints(mountpoints: readonly string[]): Map<string, SpaceNeeded> {
    const demands = noSpaceNeeded(mountpoints);
    for (const [path, size] of this.#entries) {
      const demand = demands.get(mountpointOf(path, mountpoints));
      if (demand) {
        demand.likely += footprint(typeof size === "number" ? size : 0);
      }
    }
    return demands;
  }

  /** The size of the files in a folder, but not in those `excluded`. */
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

  async readBytes(path: string, most = LARGEST_READ): Promise<Buffer | undefined> {
    const resolved = this.#resolve(path);
    const size = this.#entries.get(resolved);
    if (typeof size !== "number" || size > most) {
      return undefined;
    }
    const cat = this.#host.pipe(["unsquashfs", "-cat", "-no-wildcards", this.#file, resolved], {
      accept: "all",
    });
    cat.stdin.end();
    const [chunks, { status, lastOutput }] = await Promise.all([cat.stdout.toArray(), cat.result]);
    if (status !== 0) {
      throw corrupt(lastOutput);
    }
    return Buffer.concat(chunks);
  }
}

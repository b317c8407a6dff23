import { isWithin } from "../core/paths.ts";

/** Where an image is unpacked to. */
export interface Destination {
  readonly root: string;
  /** The filesystems mounted below `root`, as paths inside it. Both roots share them, so they are written once. */
  readonly mountpoints: readonly string[];
  readonly secondRoot?: SecondRoot;
  /** Hears how many bytes are done: of an OCI image's layers, or of a squashfs's files. */
  onProgress(bytes: number, totalBytes: number): void;
}

export interface SecondRoot {
  readonly root: string;
  /** Present where the install may do without this root: empties it, since the image does not fit. */
  readonly abandon?: () => Promise<void>;
  /** The most that it may take before it is abandoned. A thin pool hangs when full instead of failing. */
  readonly budget: number;
}

/** An image that was found, and checked as far as can be before reading it all. */
export interface ImageSource {
  /** The programs that unpacking it needs. */
  readonly tools: readonly string[];
  /** The files on this machine that it is read from. */
  readonly paths: readonly string[];
  /** What it holds, where that can be known without unpacking it. */
  readonly files?: SystemFiles;
  /** The digest of the file, for a source that is one file on this machine. */
  digest?(): Promise<string>;
  /** About how large it is in one root. */
  readonly unpackedBytes: number;
  /** The room that it takes on `/` and on each mountpoint. Asked to be `thorough`, it may take longer for a higher `least`. */
  measure(mountpoints: readonly string[], thorough: boolean): Promise<Measurement>;
  /** Present where it must be fetched whole before it can be unpacked. */
  readonly download?: {
    readonly verb?: string;
    readonly bytes: number;
    run(destination: Destination): Promise<void>;
  };
  unpack(destination: Destination): Promise<void>;
}

export interface SystemFiles {
  has(path: string): boolean;
  hasCommand(name: string): boolean;
  /** The first of a path and its parents that is a file or a symlink. */
  nonFolderOn(path: string): string | undefined;
  list(directory: string): string[];
  read(path: string): Promise<string | undefined> | string | undefined;
}

/** In bytes: what is certainly needed, and what probably is. */
export interface SpaceNeeded {
  least: number;
  likely: number;
}

export interface Measurement {
  readonly byMountpoint: ReadonlyMap<string, SpaceNeeded>;
  /** Certainly needed in all, wherever it goes. */
  readonly least: number;
}

/** Of `/` and the mountpoints, the one that holds a path. */
export function mountpointOf(path: string, mountpoints: readonly string[]): string {
  return mountpoints.reduce(
    (best, other) => (isWithin(path, other) && other.length > best.length ? other : best),
    "/",
  );
}

const BLOCK_BYTES = 4096;
const METADATA_BYTES = 1024;

/** About how much of a filesystem an entry with this much data takes. */
export function footprint(bytes: number): number {
  return Math.ceil(bytes / BLOCK_BYTES) * BLOCK_BYTES + METADATA_BYTES;
}

/** A tally for `/` and for each mountpoint, at zero. */
export function noSpaceNeeded(mountpoints: readonly string[]): Map<string, SpaceNeeded> {
  return new Map(["/", ...mountpoints].map((target) => [target, { least: 0, likely: 0 }]));
}

/** For /a/b: the empty path, /a and /a/b. */
export function pathsDownTo(path: string): string[] {
  const names = path.split("/");
  return names.map((_, index) => names.slice(0, index + 1).join("/"));
}

// An opened image, of whatever kind, as the planner and the installer see it.

import { isWithin } from "../core/paths.ts";

/** Where an image is unpacked to. */
export interface Destination {
  readonly root: string;
  /** The filesystems mounted below `root`, as paths inside it. Both roots share them, so they are written once. */
  readonly mountpoints: readonly string[];
  readonly secondRoot?: SecondRoot;
  /** Reports the bytes done so far. Each kind counts its own way: an OCI image's layers, a squashfs's files. */
  onProgress(bytes: number, totalBytes: number): void;
}

export interface SecondRoot {
  readonly root: string;
  /** Empties this root when the image does not fit. Absent if the install cannot do without the root. */
  readonly abandon?: () => Promise<void>;
  /** The bytes that may be written before the root is abandoned. A full thin pool hangs instead of failing. */
  readonly budget: number;
}

/** An image that was found, and checked as far as is possible before unpacking it. */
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
  /** The space needed on `/` and on each mountpoint. A `thorough` measurement is slower, and may raise `least`. */
  measure(mountpoints: readonly string[], thorough: boolean): Promise<Measurement>;
  /** Present where it must be fetched whole before it can be unpacked. */
  readonly download?: {
    /** What the step is called, if not "downloading". */
    readonly verb?: string;
    readonly bytes: number;
    run(destination: Destination): Promise<void>;
  };
  unpack(destination: Destination): Promise<void>;
}

/** A read-only view of the files in an image. */
export interface SystemFiles {
  has(path: string): boolean;
  hasCommand(name: string): boolean;
  /** Going down from the root to `path`, returns the first entry that is a file or a symlink. */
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
  /** The bytes that are certainly needed in total, on whichever mountpoints. */
  readonly least: number;
}

/** Returns the deepest mountpoint that holds `path`, or `/`. */
export function mountpointOf(path: string, mountpoints: readonly string[]): string {
  return mountpoints.reduce(
    (deepest, other) => (isWithin(path, other) && other.length > deepest.length ? other : deepest),
    "/",
  );
}

const BLOCK_BYTES = 4096;
const METADATA_BYTES = 1024;

/** Estimates the disk space of an entry with this much data: whole blocks, plus its metadata. */
export function footprint(bytes: number): number {
  return Math.ceil(bytes / BLOCK_BYTES) * BLOCK_BYTES + METADATA_BYTES;
}

/** A tally for `/` and for each mountpoint, at zero. */
export function noSpaceNeeded(mountpoints: readonly string[]): Map<string, SpaceNeeded> {
  return new Map(["/", ...mountpoints].map((target) => [target, { least: 0, likely: 0 }]));
}

/** For /a/b, returns the empty path, /a and /a/b. */
export function pathsDownTo(path: string): string[] {
  const names = path.split("/");
  return names.map((_, index) => names.slice(0, index + 1).join("/"));
}

// An opened image, of whatever kind, as the planner and the installer see it.

import type { ImageReference } from "../oci/reference.ts";
import type { ImageHistory } from "./index/history.ts";
import type { ImageIndex } from "./index/image-index.ts";
import type { Measurement } from "./space.ts";

/** Where an image is unpacked to. It holds no data: `KeptData` hides what a kept filesystem has. */
export interface Destination {
  readonly root: string;
  /** The filesystems mounted below `root`, as paths inside it. Both roots share them, so they are written once. */
  readonly mountpoints: readonly string[];
  readonly secondRoot?: SecondRoot;
  /** Whether the system will be upgraded. A source that stores its layers then stores their index with them. */
  readonly isUpgradable?: boolean;
  /** A source with layers calls this once it is unpacked. */
  onHistory?(history: ImageHistory): void;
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
  /** For an OCI image: its name, with the registry that a short name was taken for. */
  readonly reference?: ImageReference;
  /** A line for each of the machine's settings that had a say in which image is taken. */
  readonly decisions?: readonly string[];
  /** What it holds, where that can be known without unpacking it. */
  readonly files?: ImageIndex;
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
  /** Present where unpacking depends on this machine's kernel. Throws if it would fail for that reason. */
  checkUnpackable?(): Promise<void>;
  /** Present where the image comes over the network. Starts to fetch it into memory; `unpack` reports any failure. */
  fetchAhead?(): void;
  unpack(destination: Destination): Promise<void>;
  /** Present where the kernel may be able to show it as a folder, which lasts until the cleanup scope ends. */
  mount?(): Promise<MountedSource>;
}

export interface MountedSource {
  readonly folder: string;
  /** Whether a file's block count shows its holes. */
  readonly showsHoles: boolean;
  /** Call after the last read. Throws if the source is no longer what was verified. */
  checkUnchanged?(): void;
}

// Reading a few files from an image, without unpacking it.

import { MiB } from "../core/sizes.ts";
import type { ImageIndex } from "./index/image-index.ts";

/** The most that a query reads of one file, and of all its files together. */
export const MAX_QUERIED_FILE_BYTES = 256 * MiB;
export const MAX_QUERY_BYTES = MAX_QUERIED_FILE_BYTES + 16 * MiB;

/** A few related files to read from an image. */
export interface FileQuery {
  /** If this file has any content, the others are not needed. */
  readonly mainPath: string;
  /** The files to read, with `mainPath` first. `list` names the entries of a folder in the image. */
  paths(list: (folder: string) => string[]): string[];
  /** Whether a file may be one of them. An archive is read as a stream, so this must be told from the path alone. */
  mayHoldContent(path: string, size: number): boolean;
  /** The most that is read of one of the paths. */
  maxBytes(path: string): number;
  /** Whether an entry elsewhere may be, or hide, one of the files through a symlinked folder. */
  mayBeAlias(path: string): boolean;
}

/** An image of any architecture, for looking into it without unpacking it. */
export interface ImageReader {
  /** Of the file, or of an OCI image's manifest. */
  digest(): Promise<string>;
  /** Reads all of the image. Of an archive, it keeps the settings in /etc, and the files that `keeps` picks. */
  index(keeps: (path: string, size: number) => boolean): Promise<ImageIndex>;
  /** The content of each of the query's paths, or undefined for one that is too large or no file. It may stop after `mainPath`. */
  read(query: FileQuery): Promise<(Buffer | undefined)[]>;
}

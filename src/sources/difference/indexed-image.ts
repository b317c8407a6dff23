import type { StreamSource } from "../../archive/tar/byte-source.ts";
import type { TarEntry } from "../../archive/tar/entry.ts";
import type { ImageContents } from "../tree/contents.ts";
import type { Location } from "../tree/roots.ts";
import type { FilePart } from "./file-part.ts";
import type { Placed } from "./placed.ts";

/** An image whose index has every `inode`, and from which single files can be had. */
export interface IndexedImage {
  readonly contents: ImageContents;
  /**
   * Makes sure that these files can be read, and returns the function that sends them all to a sink. `finders` say
   * where else this machine may have them.
   */
  findFiles(files: readonly Placed[], finders: readonly Finder[]): Promise<(sink: FileSink) => Promise<void>>;
}

export interface FileSink {
  /** Writes a file from the data that comes next in `source`. `segments` is for a sparse one. */
  write(file: Placed, source: StreamSource, segments?: TarEntry["segments"]): Promise<void>;
  /** Copies a sparse file of this machine. */
  copySparse(file: Placed, from: Location): Promise<void>;
}

/** Where a file's content may be. A longer file will do, if it begins with that content. */
export type Finder = (file: Placed) => Omit<FilePart, "size"> | undefined;

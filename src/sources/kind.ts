// What every command needs of a kind of source, such as a squashfs or an OCI image. Validation loads these
// declarations, so each imports the code that reads images only when it is called.

import type { SourceOptions } from "../net/options.ts";
import type { ImageReference } from "../oci/reference.ts";
import type { Host } from "../system/exec/host.ts";
import type { ImageReader } from "./reader.ts";
import type { ImageSource } from "./source.ts";
import type { SourceVerifier } from "./verification.ts";

/** How much of a source is read when it is opened. */
export interface ReadingOptions {
  /** Reads a source on this machine for its index, even if that takes a pass over all of it. */
  readonly indexesLocal?: boolean;
  /**
   * Is asked for a folder that can take this many bytes of a source that is elsewhere. Given one, the source is
   * fetched there at once, and indexed. Otherwise it is fetched later, onto the new system's own disk.
   */
  prefetchFolder?(bytes: number): string | undefined;
  /** Picks the files outside /etc that checks will read from the index. */
  keeps?(path: string): boolean;
}

export interface SourceRequest extends ReadingOptions {
  /** A file, a URL or an image's name. */
  readonly source: string;
  /** The file of a delta to apply to an OCI image. */
  readonly delta?: string;
  /** Present if the source must have a certain digest or signature. */
  readonly verifier?: SourceVerifier;
}

/** One file of a source that is a list. */
export type LayerRequest = Pick<SourceRequest, "source" | "verifier">;

export interface SourceKind {
  /** Its name in a recipe's `installation.method`. */
  readonly method: string;
  /** What messages call it, as in "a squashfs". */
  readonly noun: string;
  /** What a recipe's `source` may be, for the reference. */
  readonly description: string;

  /** For a kind that is a single file: how such a file is recognised. */
  readonly file?: {
    /** Tests the file's first 2048 bytes. */
    hasMagic(head: Buffer): boolean;
    /** For a file that cannot be read yet. */
    readonly suffix: RegExp;
    /** Repositories are named so too, and `registry.example/os.SUFFIX` is one unless there is such a folder. */
    readonly suffixIsAmbiguous?: true;
  };
  /** For a kind that has an OCI manifest and layers, which deltas, stored layers and attached signatures need. */
  referenceOf?(source: string): ImageReference;

  /** Throws if the text cannot name a source of this kind. It looks at nothing but the text. */
  checkName(source: string, plainHttp: boolean | undefined): void;
  /** Finds and verifies the source, for unpacking it on this machine. */
  open(host: Host, request: SourceRequest, options: SourceOptions): Promise<ImageSource>;
  /** For a kind whose source may be a list of files: opens their merged tree. The lowest layer comes first. */
  openLayers?(host: Host, layers: readonly LayerRequest[]): Promise<ImageSource>;
  /** `architecture` picks the image from an index that has several. */
  openReader(host: Host, source: string, options: SourceOptions, architecture?: string): Promise<ImageReader>;
}

import type { IndexEntry } from "../index/image-index.ts";

/** An entry of the image, with its real path as a byte string. */
export interface Placed {
  readonly path: string;
  readonly entry: IndexEntry;
}

import type { OnProgress } from "./model.ts";

/** Makes a delta in one format. The methods are its stages, and are called once each, in this order. */
export interface DeltaBuilder {
  /** Reads the new layers, and the baselines' layers that they may be compressed against. */
  read(onProgress: OnProgress): Promise<void>;
  /** `level` is zstd's. */
  compress(level: number, onProgress: OnProgress): Promise<void>;
  /** Yields the bytes of the delta file. */
  archive(): AsyncIterable<Buffer>;
}

// A ring buffer in shared memory. A worker thread fills its slots with a decompressor's output, and the main
// thread reads them.

export const SLOT_COUNT = 10;
/** As much as igzip writes at a time, so that it inflates the next slot while the last one is hashed. */
export const SLOT_BYTES = 1024 * 1024;

export interface RingMemory {
  readonly slots: SharedArrayBuffer;
  /** One number: how many slots of the current job the main thread has finished with. They may be refilled. */
  readonly freedSlots: Int32Array;
}

/** Asks the worker to read the pipe `fd` to its end, and to hash the data with `algorithm`. */
export interface RingJob {
  readonly fd: number;
  readonly algorithm: string;
}

/** A message from the worker: the number of bytes in the next slot or, at the end, the hash of all the data. */
export type RingReport = number | { readonly hex: string };

/** `index` counts the slots filled since the job began, and wraps around the ring. */
export function slotAt({ slots }: RingMemory, index: number): Buffer {
  return Buffer.from(slots, (index % SLOT_COUNT) * SLOT_BYTES, SLOT_BYTES);
}

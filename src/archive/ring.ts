// What the thread that drains a decompressor shares with the one that writes files.

export const SLOTS = 10;
/** What igzip writes at a time, so that it inflates the next while the last is hashed. */
export const SLOT_BYTES = 1024 * 1024;

export interface RingMemory {
  readonly slots: SharedArrayBuffer;
  /** One number: how many slots of the present job have been used, and may be filled again. */
  readonly freed: Int32Array;
}

export interface Job {
  readonly fd: number;
  readonly algorithm: string;
}

/** The length of the next slot; at the end, the hash of all of them. */
export type Report = number | { readonly hex: string };

export function slotOf({ slots }: RingMemory, index: number): Buffer {
  return Buffer.from(slots, (index % SLOTS) * SLOT_BYTES, SLOT_BYTES);
}

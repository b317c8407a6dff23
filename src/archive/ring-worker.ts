// The worker thread that reads a pipe into the ring buffer and hashes the data. It blocks while the pipe is
// empty or the ring is full, and allocates next to nothing.

import { createHash } from "node:crypto";
import { readSync } from "node:fs";
import { parentPort, workerData } from "node:worker_threads";
import { type RingJob, type RingMemory, type RingReport, SLOT_COUNT, slotAt } from "./ring.ts";

const memory = workerData as RingMemory;
const report = (message: RingReport): void => parentPort?.postMessage(message);

/** Returns the number of bytes read, which is short of a full slot only at the end of the pipe. */
function fillSlot(fd: number, slot: Buffer): number {
  let length = 0;
  while (length < slot.length) {
    const bytesRead = readSync(fd, slot, length, slot.length - length, null);
    if (bytesRead === 0) {
      break;
    }
    length += bytesRead;
  }
  return length;
}

parentPort?.on("message", ({ fd, algorithm }: RingJob) => {
  const hash = createHash(algorithm);
  for (let index = 0; ; index++) {
    // Wait while the ring is full.
    while (index - Atomics.load(memory.freedSlots, 0) >= SLOT_COUNT) {
      Atomics.wait(memory.freedSlots, 0, index - SLOT_COUNT);
    }
    const slot = slotAt(memory, index);
    const length = fillSlot(fd, slot);
    if (length === 0) {
      break;
    }
    report(length);
    hash.update(slot.subarray(0, length));
  }
  report({ hex: hash.digest("hex") });
});

// A thread that reads a pipe into the ring, and hashes it. It blocks on both, and allocates next to nothing.
import { createHash } from "node:crypto";
import { readSync } from "node:fs";
import { parentPort, workerData } from "node:worker_threads";
import { type Job, type Report, type RingMemory, SLOTS, slotOf } from "./ring.ts";

const memory = workerData as RingMemory;
const report = (message: Report): void => parentPort?.postMessage(message);

function fill(fd: number, slot: Buffer): number {
  let length = 0;
  for (let more = 1; more > 0 && length < slot.length; length += more) {
    more = readSync(fd, slot, length, slot.length - length, null);
  }
  return length;
}

parentPort?.on("message", ({ fd, algorithm }: Job) => {
  const hash = createHash(algorithm);
  for (let index = 0; ; index++) {
    while (index - Atomics.load(memory.freed, 0) >= SLOTS) {
      Atomics.wait(memory.freed, 0, index - SLOTS);
    }
    const slot = slotOf(memory, index);
    const length = fill(fd, slot);
    if (length === 0) {
      break;
    }
    report(length);
    hash.update(slot.subarray(0, length));
  }
  report({ hex: hash.digest("hex") });
});

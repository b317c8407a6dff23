import { setTimeout as sleep } from "node:timers/promises";

/** Polls until `ready` holds. False if `seconds` passed first. */
export async function waitUntil(seconds: number, ready: () => boolean | Promise<boolean>): Promise<boolean> {
  const deadline = performance.now() + seconds * 1000;
  for (let pause = 5; !(await ready()); pause = Math.min(pause * 2, 500)) {
    if (performance.now() > deadline) return false;
    await sleep(pause);
  }
  return true;
}

/** Like Promise.all, but a failure is thrown only once nothing is still running. */
export async function allSettledOrThrow(tasks: readonly Promise<unknown>[]): Promise<void> {
  for (const result of await Promise.allSettled(tasks)) {
    if (result.status === "rejected") throw result.reason;
  }
}

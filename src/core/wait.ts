// Helpers for asynchronous work: polling, deadlines and prefetching.

import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { InstallerError } from "./errors.ts";

/** Polls, at growing intervals, until `ready` returns true. Returns false if `seconds` pass first. */
export async function waitUntil(seconds: number, ready: () => boolean | Promise<boolean>): Promise<boolean> {
  const deadline = performance.now() + seconds * 1000;
  let pauseMs = 5;
  while (!(await ready())) {
    if (performance.now() > deadline) {
      return false;
    }
    await sleep(pauseMs);
    pauseMs = Math.min(pauseMs * 2, 500);
  }
  return true;
}

/** Like Promise.all, but a failure is thrown only once nothing is still running. */
export async function allSettledOrThrow(tasks: readonly Promise<unknown>[]): Promise<void> {
  for (const result of await Promise.allSettled(tasks)) {
    if (result.status === "rejected") {
      throw result.reason;
    }
  }
}

/**
 * Waits for work that cannot be stopped, such as a plugin's. Rejects after `seconds`, or `graceSeconds`
 * after a cancellation; the work itself keeps running.
 */
export async function withDeadline<T>(
  work: Promise<T>,
  seconds: number,
  signal: AbortSignal,
  graceSeconds = 0,
): Promise<T> {
  const timers = new AbortController();
  const options = { signal: timers.signal };
  const cancelled = async (): Promise<never> => {
    if (!signal.aborted) {
      await once(signal, "abort", options);
    }
    await sleep(graceSeconds * 1000, undefined, options);
    throw signal.reason;
  };
  const timedOut = async (): Promise<never> => {
    await sleep(seconds * 1000, undefined, options);
    throw new InstallerError("timeout", `it did not end within ${seconds} s`);
  };
  return Promise.race([work, cancelled(), timedOut()]).finally(() => timers.abort());
}

/**
 * Yields each item with its result, while the work on the next item is already running. However the
 * caller's loop ends, that work is waited for.
 */
export async function* mapWithPrefetch<T, R>(
  items: readonly T[],
  work: (item: T) => Promise<R>,
): AsyncGenerator<[T, R]> {
  // One outcome, or none past the last item. Being settled, an early failure is no unhandled rejection.
  const begin = (index: number): Promise<PromiseSettledResult<R>[]> =>
    Promise.allSettled(items.slice(index, index + 1).map((item) => work(item)));
  let next = begin(0);
  try {
    for (const [index, item] of items.entries()) {
      const current = next;
      next = begin(index + 1);
      for (const outcome of await current) {
        if (outcome.status === "rejected") {
          throw outcome.reason;
        }
        yield [item, outcome.value];
      }
    }
  } finally {
    await next;
  }
}

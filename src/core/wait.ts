import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { InstallerError } from "./errors.ts";

/** Polls until `ready` holds. False if `seconds` passed first. */
export async function waitUntil(seconds: number, ready: () => boolean | Promise<boolean>): Promise<boolean> {
  const deadline = performance.now() + seconds * 1000;
  for (let pause = 5; !(await ready()); pause = Math.min(pause * 2, 500)) {
    if (performance.now() > deadline) {
      return false;
    }
    await sleep(pause);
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

/** Gives up on work that is not ours and cannot be stopped: after `seconds`, or `graceSeconds` after a cancellation. */
export async function withDeadline<T>(
  work: Promise<T>,
  seconds: number,
  signal: AbortSignal,
  graceSeconds = 0,
): Promise<T> {
  const over = new AbortController();
  const options = { signal: over.signal };
  const cancelled = async (): Promise<never> => {
    if (!signal.aborted) {
      await once(signal, "abort", options);
    }
    await sleep(graceSeconds * 1000, undefined, options);
    throw signal.reason;
  };
  const late = async (): Promise<never> => {
    await sleep(seconds * 1000, undefined, options);
    throw new InstallerError("timeout", `it did not end within ${seconds} s`);
  };
  return Promise.race([work, cancelled(), late()]).finally(() => over.abort());
}

/** Gives each item with its result, while the work on the next is under way. None outlives the loop. */
export async function* oneAhead<T, R>(
  items: readonly T[],
  work: (item: T) => Promise<R>,
): AsyncGenerator<[T, R]> {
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

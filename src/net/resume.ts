// Resumes a broken download with HTTP range requests.

import { InstallerError } from "../core/errors.ts";
import { TransientError } from "./failures.ts";
import type { HttpReply } from "./http.ts";
import type { Retries } from "./retries.ts";

const PARTIAL_CONTENT = 206;
const RANGE_NOT_SATISFIABLE = 416;

/**
 * Returns the offset at which a reply's body starts, and the size of the whole file if the reply states it.
 * `start` is infinite if Content-Range is malformed.
 */
export function rangeOf(reply: HttpReply): { start: number; total?: number } {
  const toNumber = (text: string | undefined): number | undefined =>
    text === undefined ? undefined : Number(text);
  if (reply.status !== PARTIAL_CONTENT) {
    const length = /^\d+$/.exec(reply.header("content-length") ?? "")?.[0];
    return { start: 0, total: toNumber(length) };
  }
  const [, start, total] = /^bytes (\d+)-\d+\/(?:(\d+)|\*)$/i.exec(reply.header("content-range") ?? "") ?? [];
  return { start: toNumber(start) ?? Number.POSITIVE_INFINITY, total: toNumber(total) };
}

/**
 * Yields each byte of a file of `size` bytes once, however often the connection breaks. `get` must return a
 * 200, 206 or 416 reply, or throw. If the server ignores the range, the bytes already yielded are read again
 * and dropped. `start` bytes are there already.
 */
export async function* resumable(
  size: number,
  retries: Retries,
  signal: AbortSignal,
  get: (range: string | undefined) => Promise<HttpReply>,
  start = 0,
): AsyncGenerator<Buffer> {
  let received = start;
  let usesRanges = true;
  for (;;) {
    try {
      const reply = await get(received > 0 && usesRanges ? `bytes=${received}-` : undefined);
      let position = checkedStart(reply, size);
      if (position > received) {
        reply.discard();
        usesRanges = false;
        throw new TransientError("registry", `${reply.url.host} did not send the part that was asked for`);
      }

      for await (const chunk of reply.body) {
        const unseen = position >= received ? chunk : chunk.subarray(received - position);
        position += chunk.length;
        if (unseen.length > 0) {
          received = position;
          retries.reset();
          yield unseen;
        }
      }
      if (received >= size) {
        return;
      }
      throw new TransientError("network", `${reply.url.host} stopped after ${received} of ${size} bytes`);
    } catch (error) {
      const brokeAfterLastByte = size > 0 && received >= size && error instanceof TransientError;
      if (brokeAfterLastByte) {
        return;
      }
      await retries.waitOrThrow(error, signal);
    }
  }
}

/** Returns where a reply's body starts, or infinity if it has no usable part. Throws if the file's size is wrong. */
function checkedStart(reply: HttpReply, size: number): number {
  if (reply.status === RANGE_NOT_SATISFIABLE) {
    return Number.POSITIVE_INFINITY;
  }
  const { start, total = size } = rangeOf(reply);
  if (total !== size) {
    reply.discard();
    throw new InstallerError(
      "content",
      `${reply.url.host} has ${total} bytes of it, where ${size} were expected`,
    );
  }
  return start;
}

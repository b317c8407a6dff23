import { InstallerError } from "../core/errors.ts";
import { Transient } from "./failures.ts";
import type { Reply } from "./http.ts";
import type { Retries } from "./retries.ts";

/** The first byte of a reply's body, and the size of the whole, where it says that. */
export function rangeOf(reply: Reply): { start: number; total?: number } {
  const number = (text: string | undefined): number | undefined =>
    text === undefined ? undefined : Number(text);
  if (reply.status !== 206) {
    return { start: 0, total: number(/^\d+$/.exec(reply.header("content-length") ?? "")?.[0]) };
  }
  const [, start, total] = /^bytes (\d+)-\d+\/(?:(\d+)|\*)$/i.exec(reply.header("content-range") ?? "") ?? [];
  return { start: number(start) ?? Number.POSITIVE_INFINITY, total: number(total) };
}

/**
 * Each of `size` bytes once, however often the connection breaks. `get` gives a 200, 206 or 416 reply, or
 * throws. From a server that ignores the range, what we have already is read again and dropped.
 */
export async function* resumable(
  size: number,
  retries: Retries,
  signal: AbortSignal,
  get: (range: string | undefined) => Promise<Reply>,
): AsyncGenerator<Buffer> {
  let have = 0;
  let asksForRange = true;
  for (;;) {
    try {
      const reply = await get(have > 0 && asksForRange ? `bytes=${have}-` : undefined);
      const { start, total = size } =
        reply.status === 416 ? { start: Number.POSITIVE_INFINITY } : rangeOf(reply);
      if (total !== size || start > have) {
        reply.discard();
        if (total !== size) {
          throw new InstallerError(
            "content",
            `${reply.url.host} has ${total} bytes of it, where ${size} were expected`,
          );
        }
        asksForRange = false;
        throw new Transient("registry", `${reply.url.host} did not send the part that was asked for`);
      }
      let position = start;
      for await (const chunk of reply.body) {
        const fresh = position >= have ? chunk : chunk.subarray(have - position);
        position += chunk.length;
        if (fresh.length === 0) {
          continue;
        }
        have = position;
        retries.reset();
        yield fresh;
      }
      if (have >= size) {
        return;
      }
      throw new Transient("network", `${reply.url.host} stopped after ${have} of ${size} bytes`);
    } catch (error) {
      if (have >= size && size > 0 && error instanceof Transient) {
        return;
      }
      await retries.after(error, signal);
    }
  }
}

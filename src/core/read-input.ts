import { constants, createReadStream, openSync, statSync } from "node:fs";
import { Socket } from "node:net";
import { addAbortSignal, type Readable } from "node:stream";

/**
 * Opens a file that may be a pipe. A pipe is read without blocking, because a blocked read cannot be
 * cancelled and keeps the process from exiting.
 */
export function openInput(path: string): Readable {
  if (!statSync(path).isFIFO()) {
    return createReadStream(path);
  }
  const fd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
  return new Socket({ fd, readable: true, writable: false });
}

/** Reads an input that may be endless. A result longer than `maxBytes` means that reading stopped early. */
export async function readUpTo(input: Readable, maxBytes: number, signal?: AbortSignal): Promise<Buffer> {
  const stream: AsyncIterable<Buffer> = signal ? addAbortSignal(signal, input) : input;
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of stream) {
    chunks.push(chunk);
    size += chunk.length;
    if (size > maxBytes) {
      break;
    }
  }
  return Buffer.concat(chunks);
}

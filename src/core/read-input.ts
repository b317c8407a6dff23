import { constants, createReadStream, openSync, statSync } from "node:fs";
import { Socket } from "node:net";
import { addAbortSignal, type Readable } from "node:stream";

/** A file that may be a pipe. A blocking read of one could be neither cancelled nor left behind at exit. */
export function openInput(path: string): Readable {
  if (!statSync(path).isFIFO()) {
    return createReadStream(path);
  }
  const fd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
  return new Socket({ fd, readable: true, writable: false });
}

/** Stops soon after `most` bytes, since the input may have no end. */
export async function readUpTo(input: Readable, most: number, signal?: AbortSignal): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of (signal ? addAbortSignal(signal, input) : input) as AsyncIterable<Buffer>) {
    chunks.push(chunk);
    size += chunk.length;
    if (size > most) {
      break;
    }
  }
  return Buffer.concat(chunks);
}

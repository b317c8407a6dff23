// Decompresses the blocks of a filesystem image in memory. Each function returns at most `maxBytes`, and what it has
// so far if the input is corrupt, so the caller checks the length.

import type { Readable, Transform } from "node:stream";
import type { Host } from "../system/exec/host.ts";
import { startDecompression } from "./decompression-tools.ts";

export async function decodeWithTool(
  host: Host,
  [name = "", ...options]: readonly string[],
  input: Buffer,
  maxBytes: number,
): Promise<Buffer> {
  const tool = startDecompression(host, name, { arguments: options, maxOutputBytes: maxBytes });
  tool.stdin.end(input);
  const [output] = await Promise.all([readAtMost(tool.stdout, maxBytes), tool.result]);
  return output;
}

export function decodeWithZlib(inflater: Transform, input: Buffer, maxBytes: number): Promise<Buffer> {
  return readAtMost(inflater.end(input), maxBytes);
}

/** Leaving the loop closes the stream, which ends a tool that has more to write. */
async function readAtMost(stream: Readable, maxBytes: number): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let length = 0;
  try {
    for await (const chunk of stream) {
      chunks.push(chunk);
      length += chunk.length;
      if (length >= maxBytes) {
        break;
      }
    }
  } catch {
    // Corrupt input shows as output that is too short.
  }
  return Buffer.concat(chunks, Math.min(length, maxBytes));
}

// An image's archive is read out of order, so a compressed one is first decompressed into a temporary file.

import { closeSync, openSync, statfsSync } from "node:fs";
import { checkWindow, startDecompression } from "../archive/decompression-tools.ts";
import { checkGrowth } from "../archive/growth.ts";
import { tarCompressionOf } from "../archive/tar/compression.ts";
import { InstallerError, unreadable } from "../core/errors.ts";
import { MiB } from "../core/sizes.ts";
import { readRaw } from "../system/block/raw.ts";
import type { Host } from "../system/exec/host.ts";
import { Scratch, Spool, scratchParent } from "../system/files/scratch.ts";

/** Left for other programs. */
const SPARE_BYTES = 16 * MiB;
const HEAD_BYTES = 8;

/** Returns `path` itself for an archive that is not compressed. A copy lasts until the cleanup scope ends. */
export async function uncompressedCopyOf(host: Host, path: string, bytes: number): Promise<string> {
  let tool: ReturnType<typeof tarCompressionOf>;
  try {
    tool = tarCompressionOf(readRaw(path, 0, HEAD_BYTES));
  } catch (error) {
    throw unreadable(path, error);
  }
  if (!tool) {
    return path;
  }

  const copy = new Spool(host, new Scratch(host));
  const { bavail, bsize } = statfsSync(copy.path);
  const input = openSync(path, "r");
  host.cleanup.defer(`close ${path}`, () => closeSync(input));
  const { stdout, result, stop } = startDecompression(host, tool, { stdin: input });
  try {
    for await (const chunk of stdout) {
      copy.add(chunk);
      checkGrowth(bytes, copy.size);
      checkRoom(copy.size, bavail * bsize - SPARE_BYTES);
    }
  } catch (error) {
    stop();
    await Promise.allSettled([result]);
    throw error;
  }
  checkWindow(await result);
  const { status, lastOutput } = await result;
  if (status !== 0) {
    throw new InstallerError("content", `${tool} cannot decompress the archive: ${lastOutput}`);
  }
  return copy.path;
}

function checkRoom(bytes: number, room: number): void {
  if (bytes > room) {
    throw new InstallerError("machine", `${scratchParent()} has no room for the decompressed archive`, {
      hint: "TMPDIR names another folder",
    });
  }
}

// Finds where a swap file begins on its device, in pages, which is the kernel's `resume_offset`.

import { InstallerError } from "../core/errors.ts";
import type { Host } from "../system/exec/host.ts";
import type { SwapOffsetReader } from "./filesystem.ts";
import { filesystemOfType } from "./registry.ts";

const fromExtentMap: SwapOffsetReader = {
  tools: ["filefrag", "getconf"],
  async read(host, file) {
    const pageKiB = Number((await host.run(["getconf", "PAGESIZE"])).stdout) / 1024;
    const { stdout } = await host.run(["filefrag", "-s", "-v", "-b1024", file]);
    // The first extent's row: its number, its range in the file, and its range on the device.
    const startKiB = /^\s*0:\s+0\.\.\s*\d+:\s+(\d+)\.\./m.exec(stdout)?.[1];
    if (startKiB !== undefined && Number(startKiB) % pageKiB !== 0) {
      throw new InstallerError(
        "step",
        `${file} begins in the middle of a page, so the kernel could not resume from it`,
        {
          hint: "use a swap partition, or a filesystem with larger blocks, as ext4 has from 512 MiB on",
        },
      );
    }
    return startKiB && String(Number(startKiB) / pageKiB);
  },
};

const readerFor = (type: string): SwapOffsetReader =>
  filesystemOfType(type)?.swapFiles?.offset ?? fromExtentMap;

export function swapOffsetTools(type: string): readonly string[] {
  return readerFor(type).tools;
}

export async function swapOffsetOf(host: Host, type: string, file: string): Promise<number> {
  const offset = await readerFor(type).read(host, file);
  if (offset === undefined) {
    throw new InstallerError("step", `cannot find where ${file} begins on its device`);
  }
  return Number(offset);
}

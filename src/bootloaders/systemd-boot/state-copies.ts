// Keeps the A/B state on FAT, where neither a rename nor a new file is whole or absent after a power cut. There are two
// copies, each with a sequence number and a checksum. The one that is not in force is overwritten in place.

import { createHash } from "node:crypto";
import { closeSync, constants, openSync, writeFileSync } from "node:fs";
import { ignoring } from "../../core/errors.ts";
import { KiB } from "../../core/sizes.ts";
import { checkVersion } from "../../core/version.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { AB_FOLDER } from "./ab-entries.ts";

export const COPIES = [`${AB_FOLDER}/state-0`, `${AB_FOLDER}/state-1`] as const;
const VERSION = 1;
/** A copy is padded to this, so that an ordinary state needs no new cluster, and so no free space. */
const MIN_BYTES = 32 * KiB;
const CONTENT = /^abroot state (\d+) (\d+) (\w{64})\n(.*)\n/;

export interface StateCopy {
  readonly path: string;
  readonly sequence: number;
  readonly state: string;
}

function checksumOf(sequence: number, state: string): string {
  return createHash("sha256").update(`${sequence} ${state}`).digest("hex");
}

/** The whole ones, latest first. */
export function readCopies(boot: RootFiles): StateCopy[] {
  const copies = COPIES.flatMap((path) => {
    const text = ignoring(["EIO"], () => boot.read(path)) ?? "";
    const [, version, sequence, checksum, state = ""] = CONTENT.exec(text) ?? [];
    if (checksum !== checksumOf(Number(sequence), state)) {
      return [];
    }
    checkVersion(path, Number(version), VERSION);
    return { path, sequence: Number(sequence), state };
  });
  return copies.sort((a, b) => b.sequence - a.sequence);
}

export function writeCopy(boot: RootFiles, { path, sequence, state }: StateCopy): void {
  boot.makeDirectory(AB_FOLDER);
  for (const missing of COPIES.filter((copy) => !boot.exists(copy))) {
    writeFileSync(boot.locate(missing), "\n".repeat(MIN_BYTES));
  }
  const fd = openSync(boot.locate(path), constants.O_WRONLY);
  try {
    writeFileSync(fd, `abroot state ${VERSION} ${sequence} ${checksumOf(sequence, state)}\n${state}\n`);
  } finally {
    closeSync(fd);
  }
}

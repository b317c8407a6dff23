import { randomBytes } from "node:crypto";
import {
  closeSync,
  fchmodSync,
  fchownSync,
  openSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { dirname, join } from "node:path";
import { ignoring } from "./errors.ts";

/** Replaces `path` in one step. An existing file keeps its owner and, unless `mode` is given, its mode. */
export function writeAtomically(path: string, content: string | Uint8Array, mode?: number): void {
  const before = statSync(path, { throwIfNoEntry: false });
  const temporary = join(dirname(path), `.installer-${randomBytes(6).toString("hex")}`);
  const fd = openSync(temporary, "wx", 0o600);
  try {
    writeFileSync(fd, content);
    // FAT has neither owners nor modes.
    ignoring(["EPERM"], () => {
      if (before) fchownSync(fd, before.uid, before.gid);
      fchmodSync(fd, mode ?? (before ? before.mode & 0o7777 : 0o644));
    });
    renameSync(temporary, path);
  } catch (error) {
    rmSync(temporary, { force: true });
    throw error;
  } finally {
    closeSync(fd);
  }
}

import { randomBytes } from "node:crypto";
import {
  closeSync,
  fchmodSync,
  fchownSync,
  linkSync,
  openSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { dirname, join } from "node:path";
import { codeOf, ignoring } from "./errors.ts";

/** Replaces `path` in one step. An existing file keeps its owner and, unless `mode` is given, its mode. To `create` fails on one with EEXIST. */
export function writeAtomically(
  path: string,
  content: string | Uint8Array,
  mode?: number,
  how: "replace" | "create" = "replace",
): void {
  const before = statSync(path, { throwIfNoEntry: false });
  const temporary = join(dirname(path), `.installer-${randomBytes(6).toString("hex")}`);
  const fd = openSync(temporary, "wx", 0o600);
  try {
    writeFileSync(fd, content);
    // FAT has neither owners nor modes.
    ignoring(["EPERM"], () => {
      if (before) {
        fchownSync(fd, before.uid, before.gid);
      }
      fchmodSync(fd, mode ?? (before ? before.mode & 0o7777 : 0o644));
    });
    if (how === "create") {
      linkNew(temporary, path);
    } else {
      renameSync(temporary, path);
    }
  } finally {
    rmSync(temporary, { force: true });
    closeSync(fd);
  }
}

function linkNew(temporary: string, path: string): void {
  try {
    linkSync(temporary, path);
  } catch (error) {
    if (codeOf(error) !== "EPERM") {
      throw error;
    }
    // FAT has no hard links, so there the name is claimed first.
    closeSync(openSync(path, "wx"));
    renameSync(temporary, path);
  }
}

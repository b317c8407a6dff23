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

const PERMISSION_BITS = 0o7777;

/**
 * Writes `path` so that no reader sees it half written. An existing file keeps its owner and, unless
 * `mode` is given, its mode. With `how` set to "create", an existing file is an EEXIST error.
 */
export function writeAtomically(
  path: string,
  content: string | Uint8Array,
  mode?: number,
  how: "replace" | "create" = "replace",
): void {
  const existing = statSync(path, { throwIfNoEntry: false });
  const temporary = join(dirname(path), `.installer-${randomBytes(6).toString("hex")}`);
  const fd = openSync(temporary, "wx", 0o600);
  try {
    writeFileSync(fd, content);
    // FAT has neither owners nor modes.
    ignoring(["EPERM"], () => {
      if (existing) {
        fchownSync(fd, existing.uid, existing.gid);
      }
      fchmodSync(fd, mode ?? (existing ? existing.mode & PERMISSION_BITS : 0o644));
    });
    if (how === "create") {
      publishExclusively(temporary, path);
    } else {
      renameSync(temporary, path);
    }
  } finally {
    rmSync(temporary, { force: true });
    closeSync(fd);
  }
}

/** Makes `temporary` appear as `path`. Unlike a rename, a hard link fails if `path` exists. */
function publishExclusively(temporary: string, path: string): void {
  try {
    linkSync(temporary, path);
  } catch (error) {
    if (codeOf(error) !== "EPERM") {
      throw error;
    }
    // FAT has no hard links: claim the name with an empty file, then rename over it.
    closeSync(openSync(path, "wx"));
    renameSync(temporary, path);
  }
}

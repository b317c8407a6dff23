// Lets a chroot step resolve names, by giving its root the host's /etc/resolv.conf while the step runs.

import {
  closeSync,
  lstatSync,
  mkdirSync,
  openSync,
  readFileSync,
  renameSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { basename, dirname } from "node:path";
import { codeOf, ignoring } from "../../core/errors.ts";
import { isBelow } from "../../core/paths.ts";
import type { RootFiles } from "../files/root-files.ts";

const RESOLV_CONF = "/etc/resolv.conf";
const HEADER = "# Lent by the installer while a step runs.\n";

/** Puts the image's own file or link back. Returns false if it cannot, because /etc has become read-only. */
type Restore = () => boolean;

const nothingToRestore: Restore = () => true;

/** Copies the host's file into a root. With a bind mount, a step could not replace the file permanently. */
export function useHostResolvConf(files: RootFiles): Restore {
  const hostText = ignoring(["ENOENT", "ELOOP"], () => readFileSync(RESOLV_CONF, "utf8"));
  if (hostText === undefined || !files.exists("/etc") || files.read(RESOLV_CONF) === hostText) {
    return nothingToRestore;
  }
  const text = HEADER + hostText;

  // The usual symlink into /run needs no change to the image, since the chroot's /run is a tmpfs.
  const linkTarget = files.locate(RESOLV_CONF);
  if (isBelow(linkTarget, files.locate("/run"))) {
    mkdirSync(dirname(linkTarget), { recursive: true });
    writeFileSync(linkTarget, text, { mode: 0o644 });
    return nothingToRestore;
  }
  return replaceInEtc(files, text);
}

function replaceInEtc(files: RootFiles, text: string): Restore {
  // A descriptor still leads to this /etc after the step has mounted an overlay on it.
  const etcFd = openSync(files.locate("/etc"), "r");
  const file = `/proc/self/fd/${etcFd}/${basename(RESOLV_CONF)}`;
  const backup = `${file}.installer`;
  const isReplaced = ignoring(["EROFS", "EBUSY"], () => {
    if (isPresent(file)) {
      renameSync(file, backup);
    }
    writeFileSync(file, text, { mode: 0o644, flag: "wx" });
    return true;
  });

  return () => {
    try {
      if (isReplaced) {
        restoreBackup(file, backup, text);
      }
      return true;
    } catch (error) {
      if (codeOf(error) === "EROFS") {
        return false;
      }
      throw error;
    } finally {
      closeSync(etcFd);
    }
  };
}

/** If the step has changed or removed `file`, that change is kept and the backup is dropped. */
function restoreBackup(file: string, backup: string, writtenText: string): void {
  const isUnchanged =
    isPresent(file) && lstatSync(file).isFile() && readFileSync(file, "utf8") === writtenText;
  if (!isUnchanged) {
    rmSync(backup, { force: true });
  } else if (isPresent(backup)) {
    renameSync(backup, file);
  } else {
    rmSync(file, { force: true });
  }
}

/** True for a dangling symlink too. */
function isPresent(path: string): boolean {
  return lstatSync(path, { throwIfNoEntry: false }) !== undefined;
}

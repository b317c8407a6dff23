// The system calls behind each kind of tar entry. They are synchronous, since a trip through the thread pool
// costs more than most of them do. None follows a symlink at the end of its path.

import {
  chmodSync,
  constants,
  copyFileSync,
  fchmodSync,
  fchownSync,
  fstatSync,
  futimesSync,
  lchownSync,
  linkSync,
  lstatSync,
  lutimesSync,
  mkdirSync,
  openSync,
  readlinkSync,
  rmdirSync,
  symlinkSync,
  unlinkSync,
  writeSync,
} from "node:fs";
import type { TarEntry } from "../../archive/tar/entry.ts";
import { codeOf, InstallerError, ignoring } from "../../core/errors.ts";
import type { Location } from "./roots.ts";

type Metadata = Pick<TarEntry, "uid" | "gid" | "mode" | "mtime">;

/** FAT has no owners, modes or symlinks, and refuses them with EPERM. */
const UNSUPPORTED = ["EPERM"];

/**
 * Converts a time for Node's utimes calls. Node truncates to microseconds, so half of one is added against
 * rounding errors. It takes a negative number to mean "now", so a negative time is passed as text.
 */
function timestamp(seconds: number): number | string {
  const adjusted = Number.isInteger(seconds) ? seconds : seconds + 5e-7;
  return adjusted < 0 ? String(adjusted) : adjusted;
}

/** Runs `create`. If `location` is taken by something from before the install, removes that and tries again. */
function createReplacing<T>(location: Location, create: () => T): T {
  try {
    return create();
  } catch (error) {
    if (codeOf(error) !== "EEXIST") {
      throw error;
    }
  }
  if (!lstatSync(location).isDirectory()) {
    unlinkSync(location);
  } else if (!removeDirectory(location)) {
    throw new InstallerError(
      "recipe",
      `${location} is no directory in the image, but here it is a mountpoint or holds data`,
    );
  }
  return create();
}

/**
 * Creates a file and returns its descriptor. A file of root's gets its permissions at once, less any that
 * let others write, which spares most files a chmod. Any other stays private until `finishFile`.
 */
export function createFile(location: Location, { uid, gid, mode }: Metadata): number {
  const initialMode = uid === 0 && gid === 0 ? mode & 0o755 : 0o600;
  return createReplacing(location, () => openSync(location, "wx", initialMode));
}

export function writeAt(fd: number, bytes: Buffer, position: number): void {
  for (let done = 0; done < bytes.length; ) {
    done += writeSync(fd, bytes, done, bytes.length - done, position + done);
  }
}

/** Sets the owner, mode and time of a file whose data is written. */
export function finishFile(fd: number, { uid, gid, mode, mtime }: Metadata): void {
  // Compare first: a stat is far cheaper than a change, which starts a filesystem transaction.
  const current = fstatSync(fd);
  ignoring(UNSUPPORTED, () => {
    // The owner first, since changing it clears the setuid bit.
    if (current.uid !== uid || current.gid !== gid) {
      fchownSync(fd, uid, gid);
    }
    if ((current.mode & 0o7777) !== mode) {
      fchmodSync(fd, mode);
    }
  });
  futimesSync(fd, timestamp(mtime), timestamp(mtime));
}

export function createDirectory(location: Location): void {
  const create = (): boolean => {
    mkdirSync(location, 0o755);
    return true;
  };
  const made = ignoring(["EEXIST"], create);
  if (!made && !lstatSync(location).isDirectory()) {
    createReplacing(location, create);
  }
}

/** Not for a symlink, which chmod would follow. */
export function setOwnerAndMode(location: Location, { uid, gid, mode }: Metadata): void {
  ignoring(UNSUPPORTED, () => {
    const current = lstatSync(location);
    if (current.uid !== uid || current.gid !== gid) {
      lchownSync(location, uid, gid);
    }
    // Changing the owner may have cleared a file's setuid bit since the stat.
    if ((current.mode & 0o7777) !== mode || !current.isDirectory()) {
      chmodSync(location, mode);
    }
  });
}

export function setTime(location: Location, mtime: number): void {
  lutimesSync(location, timestamp(mtime), timestamp(mtime));
}

/** Returns false if the filesystem has no symlinks. */
export function createSymlink(location: Location, target: Buffer, { uid, gid, mtime }: Metadata): boolean {
  const made = ignoring(UNSUPPORTED, () => {
    createReplacing(location, () => symlinkSync(target, location));
    return true;
  });
  if (!made) {
    return false;
  }
  lchownSync(location, uid, gid);
  setTime(location, mtime);
  return true;
}

/** Makes a copy where a link is impossible: across filesystems, on FAT, or past an inode's limit of links. */
export function createHardLink(location: Location, original: Location): void {
  try {
    createReplacing(location, () => linkSync(original, location));
    return;
  } catch (error) {
    if (!["EXDEV", "EPERM", "EMLINK"].includes(codeOf(error) ?? "")) {
      throw error;
    }
  }

  const stats = lstatSync(original);
  const metadata = { uid: stats.uid, gid: stats.gid, mode: stats.mode & 0o7777, mtime: stats.mtimeMs / 1000 };
  if (stats.isSymbolicLink()) {
    createSymlink(location, readlinkSync(original, "buffer"), metadata);
    return;
  }
  createReplacing(location, () => copyFileSync(original, location, constants.COPYFILE_EXCL));
  setOwnerAndMode(location, metadata);
  setTime(location, metadata.mtime);
}

export function removeFile(location: Location): void {
  ignoring(["ENOENT"], () => unlinkSync(location));
}

/** Returns false for a mountpoint, or for a directory that still holds data from outside the image. */
export function removeDirectory(location: Location): boolean {
  const removed = ignoring(["ENOTEMPTY", "EBUSY"], () => {
    rmdirSync(location);
    return true;
  });
  return removed ?? false;
}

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

// The system calls behind each kind of entry. They are synchronous, since a trip through the thread
// pool costs more than most of them do. None follows a symlink at the end of its path.

type Metadata = Pick<TarEntry, "uid" | "gid" | "mode" | "mtime">;

/** FAT has no owners or modes, and says EPERM. */
const UNSUPPORTED = ["EPERM"];

/** Nudged, because Node cuts to the microsecond; as text if negative, which it would read as "now". */
function timestamp(seconds: number): number | string {
  const nudged = Number.isInteger(seconds) ? seconds : seconds + 5e-7;
  return nudged < 0 ? String(nudged) : nudged;
}

/** Creates something, in place of whatever the filesystem held there before the install. */
function replacing<T>(location: Location, create: () => T): T {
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

/** With its permissions at once where that gives nobody the right to write, which spares most files a chmod. */
export function createFile(location: Location, { uid, gid, mode }: Metadata): number {
  return replacing(location, () => openSync(location, "wx", uid === 0 && gid === 0 ? mode & 0o755 : 0o600));
}

export function writeAt(fd: number, bytes: Buffer, position: number): void {
  for (let done = 0; done < bytes.length; ) {
    done += writeSync(fd, bytes, done, bytes.length - done, position + done);
  }
}

export function finishFile(fd: number, { uid, gid, mode, mtime }: Metadata): void {
  // Looking is far cheaper than changing, which starts a transaction.
  const now = fstatSync(fd);
  ignoring(UNSUPPORTED, () => {
    // The owner first, since changing it clears the setuid bit.
    if (now.uid !== uid || now.gid !== gid) {
      fchownSync(fd, uid, gid);
    }
    if ((now.mode & 0o7777) !== mode) {
      fchmodSync(fd, mode);
    }
  });
  futimesSync(fd, timestamp(mtime), timestamp(mtime));
}

export function createDirectory(location: Location): void {
  const create = (): void => void mkdirSync(location, 0o755);
  const made = ignoring(["EEXIST"], () => create() ?? true);
  if (!made && !lstatSync(location).isDirectory()) {
    replacing(location, create);
  }
}

/** For anything but a symlink. */
export function setOwnerAndMode(location: Location, { uid, gid, mode }: Metadata): void {
  ignoring(UNSUPPORTED, () => {
    const now = lstatSync(location);
    if (now.uid !== uid || now.gid !== gid) {
      lchownSync(location, uid, gid);
    }
    if ((now.mode & 0o7777) !== mode || !now.isDirectory()) {
      chmodSync(location, mode);
    }
  });
}

export function setTime(location: Location, mtime: number): void {
  lutimesSync(location, timestamp(mtime), timestamp(mtime));
}

/** False where the filesystem has no symlinks. */
export function createSymlink(location: Location, target: Buffer, { uid, gid, mtime }: Metadata): boolean {
  const made = ignoring(UNSUPPORTED, () => {
    replacing(location, () => symlinkSync(target, location));
    return true;
  });
  if (!made) {
    return false;
  }
  lchownSync(location, uid, gid);
  setTime(location, mtime);
  return true;
}

/** A copy where a link cannot be: across filesystems, on FAT, or past the most links of an inode. */
export function createHardLink(location: Location, original: Location): void {
  try {
    replacing(location, () => linkSync(original, location));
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
  replacing(location, () => copyFileSync(original, location, constants.COPYFILE_EXCL));
  setOwnerAndMode(location, metadata);
  setTime(location, metadata.mtime);
}

export function removeFile(location: Location): void {
  ignoring(["ENOENT"], () => unlinkSync(location));
}

/** False for a mountpoint, or a directory with data that is not the image's. */
export function removeDirectory(location: Location): boolean {
  const removed = ignoring(["ENOTEMPTY", "EBUSY"], () => {
    rmdirSync(location);
    return true;
  });
  return removed ?? false;
}

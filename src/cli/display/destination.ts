// Opens and checks the files and descriptors that --events and --log name.

import { constants, fstatSync, openSync, readdirSync, readFileSync, readlinkSync, statSync } from "node:fs";
import { InstallerError, ignoring, reasonOf } from "../../core/errors.ts";
import { readRaw } from "../../system/block/raw.ts";

const { O_APPEND, O_CREAT, O_NONBLOCK, O_RDONLY, O_RDWR, O_TRUNC, O_WRONLY } = constants;
/** The mask of the access mode in a descriptor's flags, which Node does not define. */
const O_ACCMODE = 3;
const SNIFFED_BYTES = 512;

/** A log is appended to, and a file of events is replaced. */
type WriteMode = "append" | "replace";

export function openForWriting(flag: string, path: string, mode: WriteMode): number {
  try {
    const stats = statSync(path, { throwIfNoEntry: false });
    if (stats?.isBlockDevice()) {
      throw new Error("it is a disk");
    }
    if (stats?.isFile() && stats.size > 0 && !looksLikeEarlierOutput(path, mode)) {
      throw new Error("it holds something else");
    }
    // A pipe that is opened for reading too neither waits for its reader nor breaks without one.
    if (stats?.isFIFO()) {
      return openSync(path, O_RDWR | O_NONBLOCK);
    }
    return openSync(path, O_WRONLY | O_CREAT | (mode === "append" ? O_APPEND : O_TRUNC), 0o644);
  } catch (cause) {
    throw new InstallerError("usage", `${flag}: cannot write ${path}: ${reasonOf(cause)}`, { cause });
  }
}

/** Keeps a mistake on the command line from destroying the recipe or a disk image. */
function looksLikeEarlierOutput(path: string, mode: WriteMode): boolean {
  const head = readRaw(path, 0, Math.min(SNIFFED_BYTES, statSync(path).size)).toString();
  if (mode === "replace") {
    return head.startsWith('{"type":"start"');
  }
  // A recipe opens with a brace or a comment.
  const isRecipe = /^\s*[{/]/.test(head);
  const isBinary = head.includes("\0");
  return !isRecipe && !isBinary;
}

/** Checks that the caller passed this descriptor in, open for writing. */
export function checkInherited(flag: string, fd: number): void {
  const target = targetOf(fd);
  if (!target || isReadOnly(fd) || belongsToNode(target) || fstatSync(fd).isBlockDevice()) {
    throw new InstallerError("usage", `${flag}: descriptor ${fd} is not open for writing`, {
      hint: "sudo and pkexec close all descriptors above 2; use 1, or a named pipe",
    });
  }
}

/**
 * Node's event loop takes the lowest free descriptors, and writing to those would break it.
 * They are anonymous inodes (epoll, eventfd), and pipes whose reading end is in this process too.
 */
function belongsToNode(target: string): boolean {
  if (target.startsWith("pipe:")) {
    return readdirSync("/proc/self/fd")
      .map(Number)
      .some((fd) => targetOf(fd) === target && isReadOnly(fd));
  }
  return target.startsWith("anon_inode:");
}

/** What a descriptor is open on, or undefined if it is closed. */
function targetOf(fd: number): string | undefined {
  return ignoring(["ENOENT"], () => readlinkSync(`/proc/self/fd/${fd}`));
}

function isReadOnly(fd: number): boolean {
  const [, octalFlags = ""] = /^flags:\s*(\d+)/m.exec(readFileSync(`/proc/self/fdinfo/${fd}`, "utf8")) ?? [];
  return (Number.parseInt(octalFlags, 8) & O_ACCMODE) === O_RDONLY;
}

/** The descriptor that a number or a name in /dev stands for. */
export function descriptorOf(target: string): number | undefined {
  if (target === "/dev/stdout") {
    return 1;
  }
  if (target === "/dev/stderr") {
    return 2;
  }
  const digits = /^(?:\/dev\/fd\/)?(\d+)$/.exec(target)?.[1];
  return digits === undefined ? undefined : Number(digits);
}

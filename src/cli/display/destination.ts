import { constants, fstatSync, openSync, readdirSync, readFileSync, readlinkSync, statSync } from "node:fs";
import { InstallerError, ignoring, reasonOf } from "../../core/errors.ts";
import { readRaw } from "../../system/block/raw.ts";

// Where --events and --log go.

const { O_APPEND, O_CREAT, O_NONBLOCK, O_RDONLY, O_RDWR, O_TRUNC, O_WRONLY } = constants;
const ACCESS_MODE = 3;

export function openForWriting(flag: string, path: string, mode: "append" | "replace"): number {
  try {
    const stats = statSync(path, { throwIfNoEntry: false });
    if (stats?.isBlockDevice()) {
      throw new Error("it is a disk");
    }
    if (stats?.isFile() && stats.size > 0 && !looksLikeOurs(path, mode)) {
      throw new Error("it holds something else");
    }
    // Opened for reading too, a pipe neither waits for its reader nor breaks without one.
    if (stats?.isFIFO()) {
      return openSync(path, O_RDWR | O_NONBLOCK);
    }
    return openSync(path, O_WRONLY | O_CREAT | (mode === "append" ? O_APPEND : O_TRUNC), 0o644);
  } catch (cause) {
    throw new InstallerError("usage", `${flag}: cannot write ${path}: ${reasonOf(cause)}`, { cause });
  }
}

/** A slip on the command line must not cost the recipe or a disk image. */
function looksLikeOurs(path: string, mode: "append" | "replace"): boolean {
  const head = readRaw(path, 0, Math.min(512, statSync(path).size)).toString();
  return mode === "replace" ? head.startsWith('{"type":"start"') : !/^\s*[{/]|\0/.test(head);
}

/** Node takes the low numbers that the caller left free for itself, and writing to those would wreck it. */
export function checkInherited(flag: string, fd: number): void {
  const linkOf = (number: unknown): string | undefined =>
    ignoring(["ENOENT"], () => readlinkSync(`/proc/self/fd/${number}`));
  const isReadOnly = (number: unknown): boolean => {
    const [, flags = ""] = /^flags:\s*(\d+)/m.exec(readFileSync(`/proc/self/fdinfo/${number}`, "utf8")) ?? [];
    return (Number.parseInt(flags, 8) & ACCESS_MODE) === O_RDONLY;
  };
  const link = linkOf(fd);
  const isOwnPipe = (): boolean =>
    link?.startsWith("pipe:") === true &&
    readdirSync("/proc/self/fd").some((other) => linkOf(other) === link && isReadOnly(other));
  if (
    link &&
    !link.startsWith("anon_inode:") &&
    !isReadOnly(fd) &&
    !isOwnPipe() &&
    !fstatSync(fd).isBlockDevice()
  ) {
    return;
  }
  throw new InstallerError("usage", `${flag}: descriptor ${fd} is not open for writing`, {
    hint: "sudo and pkexec close all descriptors above 2; use 1, or a named pipe",
  });
}

/** The descriptor that a number or a name in /dev stands for. */
export function descriptorOf(target: string): number | undefined {
  const number =
    { "/dev/stdout": "1", "/dev/stderr": "2" }[target] ?? /^(?:\/dev\/fd\/)?(\d+)$/.exec(target)?.[1];
  return typeof number === "string" ? Number(number) : undefined;
}

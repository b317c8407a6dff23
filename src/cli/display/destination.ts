import { constants, fstatSync, openSync, readdirSync, readFileSync, readlinkSync, statSync } from "node:fs";
import { InstallerError, ignoring, reasonOf } from "../../core/errors.ts";

// Where --events and --log go.

const { O_APPEND, O_CREAT, O_NONBLOCK, O_RDONLY, O_RDWR, O_TRUNC, O_WRONLY } = constants;
const ACCESS_MODE = 3;

export function openForWriting(flag: string, path: string, mode: "append" | "replace"): number {
  try {
    const stats = statSync(path, { throwIfNoEntry: false });
    if (stats?.isBlockDevice()) throw new Error("it is a disk");
    // Opened for reading too, a pipe neither waits for its reader nor breaks without one.
    if (stats?.isFIFO()) return openSync(path, O_RDWR | O_NONBLOCK);
    return openSync(path, O_WRONLY | O_CREAT | (mode === "append" ? O_APPEND : O_TRUNC), 0o644);
  } catch (cause) {
    throw new InstallerError("usage", `${flag}: cannot write ${path}: ${reasonOf(cause)}`, { cause });
  }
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
  )
    return;
  throw new InstallerError("usage", `${flag}: descriptor ${fd} is not open for writing`, {
    hint: "sudo and pkexec close all descriptors above 2; use 1, or a named pipe",
  });
}

import { isUtf8 } from "node:buffer";
import {
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  rmSync,
  statSync,
  symlinkSync,
} from "node:fs";
import { basename, dirname, join } from "node:path";
import { writeAtomically } from "../../core/atomic-write.ts";
import { InstallerError, ignoring } from "../../core/errors.ts";
import { resolveScoped } from "../../core/paths.ts";
import { formatBytes, MiB } from "../../core/sizes.ts";
import { isExecutable, SYSTEM_PATH } from "../exec/tools.ts";

const ABSENT = ["ENOENT", "ENOTDIR"];
/** A file that is read whole comes from an image, where gigabytes of it compress to nothing. */
const MAX_FILE_BYTES = 64 * MiB;
/** Editing takes a hundred bytes or more for each line. */
const MAX_EDITED_LINES = 500_000;

/** The files of a root. Every path is resolved inside it, so no symlink in an image leads to the host. */
export class RootFiles {
  readonly root: string;

  constructor(root: string) {
    this.root = root;
  }

  /** Returns the host's path for `path`, after following every symlink. */
  locate(path: string): string {
    const readLink = (link: string): string | undefined =>
      ignoring([...ABSENT, "EINVAL"], () => readlinkSync(join(this.root, link)));
    const resolved = resolveScoped(path, readLink);
    if (resolved === undefined) {
      throw new InstallerError("content", `${path} in ${this.root} is a symlink loop`);
    }
    return resolved === "/" ? this.root : join(this.root, resolved);
  }

  /** Like `locate`, but a symlink at the very end is not followed. */
  locateEntry(path: string): string {
    return join(this.locate(dirname(path)), basename(path));
  }

  exists(path: string): boolean {
    return existsSync(this.locate(path));
  }

  hasCommand(name: string): boolean {
    return SYSTEM_PATH.split(":").some((folder) => isExecutable(this.locate(`${folder}/${name}`)));
  }

  list(directory: string): string[] {
    return ignoring(ABSENT, () => readdirSync(this.locate(directory))) ?? [];
  }

  read(path: string): string | undefined {
    return this.readBytes(path)?.toString();
  }

  readBytes(path: string): Buffer | undefined {
    return ignoring(ABSENT, () => this.readExisting(path));
  }

  /** Throws if there is no such file. A device or a FIFO reads as empty, since it might never end. */
  readExisting(path: string): Buffer {
    const located = this.locate(path);
    const stats = statSync(located);
    if (stats.isFile() && stats.size > MAX_FILE_BYTES) {
      throw new InstallerError(
        "content",
        `${path} in ${this.root} is larger than ${formatBytes(MAX_FILE_BYTES)}, the limit`,
      );
    }
    return stats.isFile() || stats.isDirectory() ? readFileSync(located) : Buffer.alloc(0);
  }

  /** Makes a directory with its parents, and returns its path on the host. */
  makeDirectory(path: string): string {
    const located = this.locate(path);
    mkdirSync(located, { recursive: true, mode: 0o755 });
    return located;
  }

  write(path: string, content: string | Uint8Array, mode?: number): void {
    const located = this.locate(path);
    mkdirSync(dirname(located), { recursive: true, mode: 0o755 });
    writeAtomically(located, content, mode);
  }

  /** Rewrites the lines of a text file, which may be missing. Bytes that are not UTF-8 survive. */
  editLines(path: string, edit: (lines: string[]) => string[]): void {
    const bytes = this.readBytes(path) ?? Buffer.alloc(0);
    // latin1 maps each byte to one character, so unchanged lines are written back exactly. New lines are
    // UTF-8.
    const encoding = isUtf8(bytes) ? "utf8" : "latin1";
    const lines =
      bytes.length === 0
        ? []
        : bytes
            .toString(encoding)
            .replace(/\n$/, "")
            .split("\n", MAX_EDITED_LINES + 1);
    if (lines.length > MAX_EDITED_LINES) {
      throw new InstallerError(
        "content",
        `${path} in ${this.root} has more than ${MAX_EDITED_LINES} lines, the limit`,
      );
    }
    const original = new Set(lines);
    const edited = edit(lines).map((line) =>
      Buffer.from(`${line}\n`, original.has(line) ? encoding : "utf8"),
    );
    this.write(path, Buffer.concat(edited));
  }

  symlink(path: string, target: string): void {
    this.makeDirectory(dirname(path));
    this.remove(path);
    symlinkSync(target, this.locateEntry(path));
  }

  remove(path: string): void {
    rmSync(this.locateEntry(path), { force: true });
  }
}

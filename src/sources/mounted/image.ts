// An image that the kernel mounts, and GNU tar copies into the roots. That keeps every attribute of every entry.

import { pipeline } from "node:stream/promises";
import { toByteString } from "../../archive/tar/entry.ts";
import { InstallerError } from "../../core/errors.ts";
import { isWithin } from "../../core/paths.ts";
import { allSettledOrThrow } from "../../core/wait.ts";
import type { Host } from "../../system/exec/host.ts";
import { type RunResult, ToolError } from "../../system/exec/run.ts";
import { type MountSteps, mayMount, mountDetached } from "../../system/mount/detached-mount.ts";
import { Extraction, type Part } from "../extraction.ts";
import type { ImageIndex } from "../index/image-index.ts";
import type { Destination } from "../source.ts";
import { walkMounted } from "./tree.ts";

export interface MountableImage {
  readonly mount: MountSteps;
  /** What is mounted, and what the kernel needs for that. Both are for the error if it fails. */
  readonly name: string;
  readonly needs: string;
  /**
   * Whether a file's block count shows its holes. tar takes a file without blocks for one large hole, so it would
   * lose the data of a filesystem that keeps small files elsewhere.
   */
  readonly showsHoles: boolean;
}

export const COPYING_TOOLS = ["mount", "umount", "tar"];

const TAR_OPTIONS = { env: { TAR_OPTIONS: undefined }, accept: "all" } as const;
/** ACLs, capabilities and SELinux labels are all extended attributes. */
const ALL_XATTRS = ["--xattrs", "--xattrs-include=*"];
const WRITE_FAULT = /: (Cannot|Wrote only) /;
const UNSUPPORTED_METADATA = /Operation not (supported|permitted)$/;
/** tar's words for a write that the filesystem cut short, which it does when it is full. */
const SHORT_WRITE = /Wrote only \d+ of \d+ bytes?$/;

/** Returns the folder of the image, which lasts until the cleanup scope ends. */
export async function mountImage(host: Host, { mount, name, needs }: MountableImage): Promise<string> {
  if (!mayMount()) {
    throw new InstallerError("machine", `only root can open ${name}`, { hint: "use sudo" });
  }
  try {
    return await mountDetached(host, mount);
  } catch (cause) {
    if (!(cause instanceof ToolError)) {
      throw cause;
    }
    const isRefused = cause.result.mentions(
      /wrong fs type|corrupted|needs cleaning|read superblock|[bB]ad message/,
    );
    throw new InstallerError(
      isRefused ? "content" : "machine",
      `cannot mount ${name}: ${cause.result.lastOutput}`,
      {
        cause,
        hint: `that takes an intact image, loop devices, and a kernel with ${needs}`,
      },
    );
  }
}

/** Throws unless this kernel can mount the image and find all its entries. Without root, that cannot be tried. */
export async function checkMountable(host: Host, image: MountableImage): Promise<void> {
  if (mayMount()) {
    await host.withCleanupScope(async () => listPaths(host, await mountImage(host, image)));
  }
}

export function unpackByMounting(
  host: Host,
  image: MountableImage,
  index: ImageIndex,
  destination: Destination,
): Promise<void> {
  return host.withCleanupScope(async () => {
    const folder = await mountImage(host, image);
    const paths = await listPaths(host, folder);
    const extract = (part: Part): Promise<RunResult> => copyPart(host, image, folder, paths, part);
    await new Extraction(host, index, { tool: "tar", extract }).unpack(destination);
  });
}

async function listPaths(host: Host, folder: string): Promise<string[]> {
  const paths = [];
  for await (const [path, stats] of walkMounted(host, folder)) {
    // A socket means nothing without the process that made it, and tar cannot hold one.
    if (!stats.isSocket()) {
      paths.push(path);
    }
  }
  return paths;
}

/** Returns the result of the tar that writes. A failure to read the image is thrown. */
async function copyPart(
  host: Host,
  { showsHoles }: MountableImage,
  folder: string,
  paths: readonly string[],
  part: Part,
): Promise<RunResult> {
  const create = [
    "tar",
    "--create",
    "--file=-",
    `--directory=${folder}`,
    "--format=posix",
    "--numeric-owner",
  ];
  create.push("--blocking-factor=512", ...ALL_XATTRS, ...(showsHoles ? ["--sparse"] : []));
  create.push("--no-recursion", "--null", "--no-unquote", "--files-from=-");
  const extract = ["tar", "--extract", "--file=-", `--directory=${part.root}`, "--numeric-owner"];
  extract.push("--blocking-factor=512", "--read-full-records", "--warning=no-timestamp");
  // Folders get their attributes last, so that no file inherits a default ACL.
  extract.push("--same-owner", "--same-permissions", "--delay-directory-restore");
  // Without this, tar may exit at the end marker, before its input is drained.
  extract.push("--ignore-zeros", ...(part.skipsXattrs ? [] : ALL_XATTRS));

  // tar goes on after an error, and later complaints would push a serious one out of its result.
  let fault: string | undefined;
  const onStderr = (line: string): void => {
    if (fault === undefined && WRITE_FAULT.test(line) && !UNSUPPORTED_METADATA.test(line)) {
      fault = line.replace(SHORT_WRITE, "No space left on device");
      reader.stop();
    }
  };
  const reader = host.pipe(create, TAR_OPTIONS);
  const writer = host.pipe(extract, { ...TAR_OPTIONS, onStderr, onWritten: part.onWritten });
  reader.stdin.end(namesIn(part, paths));
  writer.stdout.resume();
  // A broken pipe only follows from the failure of either tar, which its status tells.
  const copying = pipeline(reader.stdout, writer.stdin).catch(() => {});
  await allSettledOrThrow([reader.result, writer.result, copying]);

  const [read, written] = await Promise.all([reader.result, writer.result]);
  if (fault !== undefined) {
    const lastOutput = host.mask(fault);
    return { ...written, status: 1, lastOutput, mentions: (pattern) => pattern.test(lastOutput) };
  }
  // Without a message, the reader only lost its pipe.
  if (read.status !== 0 && (read.lastOutput !== "" || written.status === 0)) {
    throw new InstallerError("content", `the kernel cannot read it: ${read.lastOutput}`);
  }
  return written;
}

/** The entries of one part, as a list for tar. */
function namesIn({ path, excluded }: Part, paths: readonly string[]): Buffer {
  const top = toByteString(path);
  const skipped = excluded.map(toByteString);
  const names = paths.filter(
    (entry) => isWithin(entry, top) && !skipped.some((other) => isWithin(entry, other)),
  );
  return Buffer.from(names.map((name) => `.${name}\0`).join(""), "latin1");
}

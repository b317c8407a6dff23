import { closeSync, createReadStream, openSync, statSync } from "node:fs";
import { resolve } from "node:path";
import { compressionOf } from "../../archive/compression.ts";
import { StreamSource } from "../../archive/tar/byte-source.ts";
import { toByteString } from "../../archive/tar/entry.ts";
import { InstallerError, unreadable } from "../../core/errors.ts";
import { MiB } from "../../core/sizes.ts";
import { readRaw } from "../../system/block/raw.ts";
import type { Host } from "../../system/exec/host.ts";
import { hasTool } from "../../system/exec/tools.ts";
import { checkArchitecture, elfArchitecture } from "../../system/host/architecture.ts";
import { footprint, type ImageSource, mountpointOf, type SpaceNeeded, type SystemFiles } from "../source.ts";
import { ImageContents } from "../tree/contents.ts";
import { Roots } from "../tree/roots.ts";
import { TreeWriter } from "../tree/tree-writer.ts";

/** The files that planning reads. */
const KEPT = /^\/etc\/(passwd|group)$|\/i18n\/SUPPORTED$|\/bin\/(sh|dash|bash|busybox)$/;

/** The tool that decompresses a file, by its first bytes. */
export function decompressorOf(path: string): string | undefined {
  try {
    if (!statSync(path).isFile()) {
      throw new Error("it is not a file");
    }
    const head = readRaw(path, 0, 6);
    const compression = compressionOf(head);
    if (compression) {
      return compression === "gzip" && hasTool("igzip") ? "igzip" : compression;
    }
    return head.toString("hex") === "fd377a585a00"
      ? "xz"
      : /^BZh[1-9]/.test(head.toString("latin1"))
        ? "bzip2"
        : undefined;
  } catch (error) {
    throw unreadable("it", error);
  }
}

/** A root in one tar archive. It is read to its end now, so a damaged one is found before the first write. */
export async function openTarball(host: Host, source: string): Promise<ImageSource> {
  const file = resolve(source);
  const tool = decompressorOf(file);
  const contents = new ImageContents((path) => KEPT.test(path), "no whiteouts");
  const sizes: [path: string, bytes: number][] = [];
  const tarBytes = await withTar(
    host,
    file,
    tool,
    () => {},
    (tar) =>
      contents.apply(tar, (path, { segments }) =>
        sizes.push([path, segments.reduce((sum, { length }) => sum + length, 0)]),
      ),
  );
  if (contents.list("/").length <= 1) {
    throw new InstallerError(
      "content",
      `it holds no root: its top has ${contents.list("/")[0] ? "only one entry" : "nothing"}`,
      { hint: "make it with tar -C ROOT ." },
    );
  }
  const architecture = elfArchitecture(contents.read("/bin/sh"));
  if (architecture) {
    checkArchitecture(architecture);
  }
  const programs = new Set(sizes.flatMap(([path]) => /bin\/([^/]+)$/.exec(path)?.[1] ?? []));
  const files: SystemFiles = {
    has: (path) => contents.has(toByteString(path)),
    hasCommand: (name) => programs.has(name),
    nonFolderOn: (path) =>
      path
        .split("/")
        .map((_, index, parts) => parts.slice(0, index + 1).join("/"))
        .find((start) => contents.isNonFolder(toByteString(start))),
    list: (directory) => contents.list(directory),
    read: (path) => contents.read(path)?.toString(),
  };
  return {
    tools: ["tar"],
    paths: [file],
    files,
    unpackedBytes: tarBytes,
    async measure(mountpoints) {
      const byMountpoint = new Map<string, SpaceNeeded>(
        ["/", ...mountpoints].map((target) => [target, { least: 0, likely: 0 }]),
      );
      for (const [path, bytes] of new Map(sizes)) {
        const demand = byMountpoint.get(mountpointOf(path, mountpoints)) as SpaceNeeded;
        demand.least += bytes;
        demand.likely += footprint(bytes);
      }
      return { byMountpoint, least: 0 };
    },
    async unpack(destination) {
      const writer = new TreeWriter(host, new Roots(destination, async () => {}), "no whiteouts");
      await withTar(
        host,
        file,
        tool,
        (done) => destination.onProgress(done, tarBytes),
        (tar) => writer.applyLayer(tar),
      );
      await writer.finish();
    },
  };
}

/** Gives the tar's length. */
async function withTar(
  host: Host,
  file: string,
  tool: string | undefined,
  onBytes: (done: number) => void,
  use: (tar: StreamSource) => Promise<void>,
): Promise<number> {
  const stdin = openSync(file, "r");
  const pipe = tool
    ? host.pipe([tool, "--decompress", "--stdout", ...(tool === "zstd" ? ["--long=31"] : [])], {
        stdin,
        accept: "all",
      })
    : undefined;
  const ended = Promise.allSettled([pipe?.result]);
  let done = 0;
  async function* chunks(): AsyncGenerator<Buffer> {
    for await (const chunk of (pipe?.stdout ??
      createReadStream(file, { highWaterMark: MiB })) as AsyncIterable<Buffer>) {
      host.signal.throwIfAborted();
      done += chunk.length;
      onBytes(done);
      yield chunk;
    }
    const { status = 0, lastOutput } = (await pipe?.result) ?? {};
    if (status !== 0) {
      throw new InstallerError("content", `it cannot be decompressed: ${lastOutput}`);
    }
  }
  const input = chunks();
  try {
    const tar = new StreamSource(input);
    await use(tar);
    // Cut between two entries, a tar lacks only its end marker.
    if ((await tar.read(512)).length < 512) {
      throw new InstallerError("content", "the tar archive is truncated");
    }
    await tar.skip(Number.POSITIVE_INFINITY);
    return done;
  } finally {
    await input.return(undefined);
    pipe?.stop();
    await ended;
    closeSync(stdin);
  }
}

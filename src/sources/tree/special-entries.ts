import { createReadStream, lstatSync, openSync } from "node:fs";
import { pipeline } from "node:stream/promises";
import { paddingAfter, type TarEntry } from "../../archive/tar/entry.ts";
import { END_OF_ARCHIVE, encodeHeaders } from "../../archive/tar/writer.ts";
import type { Host } from "../../system/exec/host.ts";
import { ToolError } from "../../system/exec/run.ts";
import type { TreeModel } from "./model.ts";
import type { Roots } from "./roots.ts";

/** Node can neither make device nodes and FIFOs nor set extended attributes, so GNU tar does. */
export function needsTar({ type, xattrs }: TarEntry): boolean {
  return xattrs !== undefined || type === "character" || type === "block" || type === "fifo";
}

/**
 * Has tar write these few entries again, over what stands in for them. That comes after the last
 * layer, and for directories after their children, so no file inherits a default ACL.
 */
export async function writeSpecialEntries(host: Host, roots: Roots, model: TreeModel): Promise<void> {
  const entries: TarEntry[] = [];
  for (const [path, { entry }] of model.walk()) {
    if (entry && needsTar(entry)) {
      entries.push({ ...entry, path });
    }
  }
  await extract(host, roots, roots.first, entries);
  const { second } = roots;
  if (!second) {
    return;
  }
  try {
    await extract(
      host,
      roots,
      second,
      entries.filter(({ path }) => !roots.isShared(path)),
    );
  } catch (error) {
    if (!roots.forgive(second, error)) {
      throw error;
    }
  }
}

async function extract(host: Host, roots: Roots, root: string, entries: readonly TarEntry[]): Promise<void> {
  if (entries.length === 0) {
    return;
  }
  const tar = host.pipe(
    [
      ...[
        "tar",
        "--extract",
        "--file=-",
        `--directory=${root}`,
        "--same-owner",
        "--numeric-owner",
        "--same-permissions",
      ],
      ...["--xattrs", "--xattrs-include=*", "--warning=no-timestamp"],
      // Or else it may exit at the end marker, before its input is drained.
      "--ignore-zeros",
    ],
    { env: { TAR_OPTIONS: undefined }, accept: "all" },
  );
  tar.stdout.resume();
  const [fed, ran] = await Promise.allSettled([
    pipeline(archive(roots, root, entries), tar.stdin),
    tar.result,
  ]);
  if (ran.status === "rejected") {
    throw ran.reason;
  }
  if (ran.value.status !== 0) {
    throw new ToolError("tar", ran.value);
  }
  if (fed.status === "rejected") {
    throw fed.reason;
  }
  if (ran.value.lastOutput !== "") {
    host.warn(`some extended attributes could not be set in ${root}: ${ran.value.lastOutput}`);
  }
}

async function* archive(roots: Roots, root: string, entries: readonly TarEntry[]): AsyncGenerator<Buffer> {
  // All are looked at before tar replaces any, since it frees inode numbers for reuse.
  const inodes = entries.map(({ path }) =>
    lstatSync(roots.locate(path, root), { bigint: true, throwIfNoEntry: false }),
  );
  const firstNames = new Map<string, string>();
  for (const [index, entry] of entries.entries()) {
    const stats = inodes[index];
    if (!stats) {
      continue;
    }
    const path = `.${entry.path}`;
    const inode = `${stats.dev}:${stats.ino}`;
    const firstName = firstNames.get(inode);
    firstNames.set(inode, firstName ?? path);
    if (firstName) {
      yield encodeHeaders({
        ...entry,
        path,
        type: "hardlink",
        linkTarget: firstName,
        size: 0,
        xattrs: undefined,
      });
    } else if (entry.size === 0) {
      yield encodeHeaders({ ...entry, path });
    } else {
      // Opened before tar hears of it and unlinks it.
      const content = createReadStream("", { fd: openSync(roots.locate(entry.path, root), "r") });
      try {
        yield encodeHeaders({ ...entry, path });
        yield* content;
      } finally {
        content.destroy();
      }
      yield Buffer.alloc(paddingAfter(entry.size));
    }
  }
  yield END_OF_ARCHIVE;
}

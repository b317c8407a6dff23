// Describes every entry of a tree on this machine in one line of text, so that two states of it can be compared.

import { GiB } from "../../core/sizes.ts";
import type { Host } from "../../system/exec/host.ts";
import { digestAttributes } from "../difference/attributes.ts";
import { hashAll } from "../difference/hashing.ts";
import { locate } from "../tree/roots.ts";
import type { Stamps } from "./stamps.ts";

/** `path` is a byte string. The description has the type, mode, owner, size, content and attributes. */
export type OnEntry = (path: string, description: string) => void;

interface Found {
  readonly path: string;
  /** As find's `%y`. */
  readonly type: string;
  readonly modeAndOwner: string;
  readonly size: number;
  readonly target: string;
  readonly ino: number;
  readonly ctimeMs: number;
  readonly allocatedBytes: number;
}

/** Node would take three times as long for the walk. */
const FIND_FORMAT = "%y %m:%U:%G %s %b %i %C@\\0%P\\0%l\\0";
const FIELDS_PER_ENTRY = 3;
/** Past this size, a file that is mostly holes is not read. */
const MAX_SPARSE_BYTES = GiB;

/** A file is read unless `stamps` vouch for it. What cannot be listed is left out. Nothing may be mounted in `folder`. */
export async function describeTree(
  host: Host,
  folder: string,
  stamps: Stamps,
  onEntry: OnEntry,
): Promise<void> {
  const unstamped: Found[] = [];
  await walk(host, folder, (found) => {
    const hash = stamps.hashOf(found);
    if (hash === undefined) {
      unstamped.push(found);
    } else {
      onEntry(found.path, describe(found, hash));
    }
  });

  const isVast = ({ size, allocatedBytes }: Found): boolean =>
    size > MAX_SPARSE_BYTES && allocatedBytes < size / 2;
  const files = unstamped.filter((found) => found.type === "f" && !isVast(found));
  const [hashes, attributes] = await Promise.all([
    hashAll(
      files.map(({ path, size }) => ({ location: locate(folder, path), offset: 0, size })),
      host.signal,
    ),
    digestAttributes(
      host,
      folder,
      unstamped.map(({ path }) => path),
    ),
  ]);
  const hashesByFile = new Map(files.map((file, index) => [file, hashes[index] ?? "unreadable"]));
  for (const found of unstamped) {
    onEntry(found.path, describe(found, hashesByFile.get(found) ?? "sparse", attributes.get(found.path)));
  }
}

function describe({ type, modeAndOwner, size, target }: Found, hash: string, attributes = "-"): string {
  return `${type} ${modeAndOwner} ${attributes} ${type === "f" ? `${size} ${hash}` : target}`;
}

async function walk(host: Host, folder: string, visit: (found: Found) => void): Promise<void> {
  const find = host.pipe(["find", folder, "-xdev", "-printf", FIND_FORMAT], { accept: [1] });
  find.stdin.end();
  const read = async (): Promise<void> => {
    let rest = "";
    for await (const text of find.stdout.setEncoding("latin1")) {
      const fields = (rest + text).split("\0");
      let next = 0;
      for (; next + FIELDS_PER_ENTRY < fields.length; next += FIELDS_PER_ENTRY) {
        visit(parse(fields[next] ?? "", fields[next + 1] ?? "", fields[next + 2] ?? ""));
      }
      rest = fields.slice(next).join("\0");
    }
  };
  await Promise.all([read(), find.result]);
}

function parse(numbers: string, name: string, target: string): Found {
  const [type = "", modeAndOwner = "", size, blocks, ino, ctime = ""] = numbers.split(" ");
  const [seconds, fraction = ""] = ctime.split(".");
  // Computed as Node does, since a stamp must be equal to the last bit.
  const ctimeMs = Number(seconds) * 1000 + Number(fraction.slice(0, 9)) / 1e6;
  return {
    path: `/${name}`,
    type,
    modeAndOwner,
    size: Number(size),
    target,
    ino: Number(ino),
    ctimeMs,
    allocatedBytes: Number(blocks) * 512,
  };
}

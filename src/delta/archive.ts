import { createReadStream, statSync } from "node:fs";
import { open } from "node:fs/promises";
import { Readable } from "node:stream";
import { compressionOf } from "../archive/compression.ts";
import { type ByteSource, FileSource, StreamSource } from "../archive/tar/byte-source.ts";
import { BLOCK, showName, type TarEntry } from "../archive/tar/entry.ts";
import { readTar } from "../archive/tar/reader.ts";
import { collectDocument, MAX_DOCUMENT } from "../core/documents.ts";
import { InstallerError, unreadable } from "../core/errors.ts";
import { isObject, memberAt, objectIn } from "../core/json.ts";
import { MiB } from "../core/sizes.ts";
import { readRaw } from "../system/block/raw.ts";
import type { Host } from "../system/exec/host.ts";
import { type Range, type Scratch, Spool } from "../system/files/scratch.ts";
import { damaged } from "./model.ts";
import { unzstd } from "./zstd.ts";

const MAX_MEMBERS = 1_000_000;
export const SIDECAR = "diffah.json";

/** The tar that holds a delta. Its members are read where they lie. */
export class Archive {
  /** The plain tar; of one in zstd, a scratch file with its members. */
  readonly path: string;
  readonly #members: ReadonlyMap<string, Range>;

  private constructor(path: string, members: ReadonlyMap<string, Range>) {
    this.path = path;
    this.#members = members;
  }

  static async open(host: Host, path: string, scratch: () => Scratch): Promise<Archive> {
    let size: number;
    let head: Buffer;
    try {
      const stats = statSync(path);
      if (!stats.isFile()) {
        throw new Error("it is not a file");
      }
      [size, head] = [stats.size, readRaw(path, 0, 4)];
    } catch (error) {
      throw unreadable("it", error);
    }
    if (compressionOf(head) === "gzip") {
      throw new InstallerError("content", "it is compressed with gzip", {
        hint: "decompress it first: gzip -d",
      });
    }
    if (compressionOf(head) === "zstd") {
      return Archive.#unwrap(host, path, new Spool(host, scratch()));
    }
    const file = await open(path);
    try {
      const source = new FileSource(file, size);
      return new Archive(
        path,
        await index(source, async (entry) => ({ start: source.position, size: entry.size })),
      );
    } finally {
      await file.close();
    }
  }

  /** Once the sidecar is known, nothing may be larger than that says. */
  static async #unwrap(host: Host, path: string, spool: Spool): Promise<Archive> {
    const chunks = unzstd(host, createReadStream(path), Number.POSITIVE_INFINITY);
    const source = new StreamSource(chunks);
    let most = Number.POSITIVE_INFINITY;
    const keep = async ({ path: name, size }: TarEntry): Promise<Range> => {
      const range = { start: spool.size, size };
      if (spool.size + size > most || (name === SIDECAR && size > MAX_DOCUMENT)) {
        throw damaged(`${showName(name)} is larger than is stated`);
      }
      for (
        let bytes = await source.some(size);
        bytes.length > 0;
        bytes = await source.some(range.start + size - spool.size)
      ) {
        spool.add(bytes);
        if (spool.size === range.start + size) {
          break;
        }
      }
      if (name === SIDECAR && spool.size === range.start + size) {
        const { blobs } = objectIn(spool.gather([range]).toString());
        most = Object.values(isObject(blobs) ? blobs : {}).reduce<number>(
          (sum, blob) => sum + (Number(memberAt(blob, "archive_size")) || 0),
          size + 4 * MAX_DOCUMENT,
        );
      }
      return range;
    };
    try {
      return new Archive(
        spool.path,
        await index(source, (entry) =>
          entry.size === 0 ? Promise.resolve({ start: 0, size: 0 }) : keep(entry),
        ),
      );
    } finally {
      await chunks.return(undefined);
    }
  }

  has(name: string): boolean {
    return this.#members.has(name);
  }

  size(name: string): number {
    return this.#find(name).size;
  }

  read(name: string): AsyncIterable<Buffer> {
    const { start, size } = this.#find(name);
    return size === 0
      ? Readable.from([])
      : createReadStream(this.path, { start, end: start + size - 1, highWaterMark: MiB });
  }

  document(name: string): Promise<Buffer> {
    return collectDocument(this.read(name), name);
  }

  #find(name: string): Range {
    const range = this.#members.get(name);
    if (!range) {
      throw damaged(`it lacks ${name}`);
    }
    return range;
  }
}

async function index(
  source: ByteSource,
  locate: (entry: TarEntry) => Promise<Range>,
): Promise<Map<string, Range>> {
  const members = new Map<string, Range>();
  for await (const entry of readTar(source)) {
    const { path, type, size, segments } = entry;
    if (path.startsWith("/") || path.split("/").includes("..")) {
      throw damaged(`it has a member named ${showName(path)}`);
    }
    if (type !== "file") {
      continue;
    }
    // Two readers might each take another one.
    if (members.has(path)) {
      throw damaged(`it has ${showName(path)} twice`);
    }
    if (members.size === MAX_MEMBERS) {
      throw damaged(`it has more than ${MAX_MEMBERS} members`);
    }
    if ((segments[0]?.length ?? 0) !== size) {
      throw damaged(`${showName(path)} is a sparse file`);
    }
    members.set(path, await locate(entry));
  }
  // A layer may lack the second block of its end marker, but no writer of deltas leaves it out.
  if ((await source.read(BLOCK)).length < BLOCK) {
    throw damaged("it is cut short");
  }
  // zstd checks its frame only at the end.
  await source.skip(MAX_DOCUMENT);
  return members;
}

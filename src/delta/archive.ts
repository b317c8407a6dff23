import { createReadStream, statSync } from "node:fs";
import { open } from "node:fs/promises";
import { Readable } from "node:stream";
import { compressionOf } from "../archive/compression.ts";
import { EntryBudget } from "../archive/entry-budget.ts";
import { checkGrowth } from "../archive/growth.ts";
import { type ByteSource, FileSource, StreamSource } from "../archive/tar/byte-source.ts";
import { BLOCK_BYTES, showName, type TarEntry } from "../archive/tar/entry.ts";
import { readTar } from "../archive/tar/reader.ts";
import { collectDocument, MAX_DOCUMENT_BYTES } from "../core/documents.ts";
import { InstallerError, unreadable } from "../core/errors.ts";
import { isObject, memberAt, parseJsonObject } from "../core/json.ts";
import { formatBytes, MiB } from "../core/sizes.ts";
import { readRaw } from "../system/block/raw.ts";
import type { Host } from "../system/exec/host.ts";
import { type Range, type Scratch, Spool } from "../system/files/scratch.ts";
import { damaged } from "./model.ts";
import { unzstd } from "./zstd.ts";

/** All images are described in memory at once, and several may name the same documents. */
const MAX_DOCUMENTS_BYTES = 48 * MiB;
const MAGIC_BYTES = 4;
/** The member that describes a delta in diffah's format. */
export const SIDECAR = "diffah.json";

/** The tar file that holds a delta. Its members are read in place, without being extracted. */
export class Archive {
  /** The tar file itself or, if that is compressed with zstd, a scratch file with the members' data. */
  readonly path: string;
  readonly #members: ReadonlyMap<string, Range>;
  #documentBytes = 0;

  private constructor(path: string, members: ReadonlyMap<string, Range>) {
    this.path = path;
    this.#members = members;
  }

  static async open(host: Host, path: string, scratch: () => Scratch): Promise<Archive> {
    const { size, head } = probe(path);
    const compression = compressionOf(head);
    if (compression === "gzip") {
      throw new InstallerError("content", "it is compressed with gzip", {
        hint: "decompress it first: gzip -d",
      });
    }
    if (compression === "zstd") {
      const spool = new Spool(host, scratch());
      return new Archive(spool.path, await decompressMembers(host, { path, bytes: size }, spool));
    }

    const file = await open(path);
    try {
      const source = new FileSource(file, size);
      const members = await indexMembers(source, async (entry) => ({
        start: source.position,
        size: entry.size,
      }));
      return new Archive(path, members);
    } finally {
      await file.close();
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
    return collectDocument(this.readDocument(name), name);
  }

  /** As `read`, for a member that stays in memory. */
  async *readDocument(name: string): AsyncGenerator<Buffer> {
    for await (const chunk of this.read(name)) {
      this.#documentBytes += chunk.length;
      if (this.#documentBytes > MAX_DOCUMENTS_BYTES) {
        throw damaged(
          `its index, manifests, configs and signatures are larger than ${formatBytes(MAX_DOCUMENTS_BYTES)}`,
        );
      }
      yield chunk;
    }
  }

  #find(name: string): Range {
    const range = this.#members.get(name);
    if (!range) {
      throw damaged(`it lacks ${name}`);
    }
    return range;
  }
}

function probe(path: string): { size: number; head: Buffer } {
  try {
    const stats = statSync(path);
    if (!stats.isFile()) {
      throw new Error("it is not a file");
    }
    return { size: stats.size, head: readRaw(path, 0, MAGIC_BYTES) };
  } catch (error) {
    throw unreadable("it", error);
  }
}

/**
 * Copies the members of a zstd-compressed tar into `spool`, and returns where each is. Once the sidecar has
 * been read, the sizes that it states limit the total too.
 */
async function decompressMembers(
  host: Host,
  file: { path: string; bytes: number },
  spool: Spool,
): Promise<Map<string, Range>> {
  const chunks = unzstd(host, createReadStream(file.path), Number.POSITIVE_INFINITY);
  const source = new StreamSource(chunks);
  let maxSpoolBytes = Number.POSITIVE_INFINITY;

  const copyMember = async ({ path: name, size }: TarEntry): Promise<Range> => {
    if (size === 0) {
      return { start: 0, size: 0 };
    }
    const range = { start: spool.size, size };
    const end = spool.size + size;
    if (end > maxSpoolBytes || (name === SIDECAR && size > MAX_DOCUMENT_BYTES)) {
      throw damaged(`${showName(name)} is larger than is stated`);
    }
    checkGrowth(file.bytes, end);

    while (spool.size < end) {
      const bytes = await source.readAvailable(end - spool.size);
      if (bytes.length === 0) {
        // The tar reader reports the truncation.
        return range;
      }
      spool.add(bytes);
    }
    if (name === SIDECAR) {
      maxSpoolBytes = sizeLimitFrom(await collectDocument(Readable.from([spool.gather([range])]), SIDECAR));
    }
    return range;
  };

  try {
    return await indexMembers(source, copyMember);
  } finally {
    await chunks.return(undefined);
  }
}

/**
 * The sidecar and the blobs that it lists, with an allowance for members that it does not list, such as
 * signatures.
 */
function sizeLimitFrom(sidecar: Buffer): number {
  const { blobs } = parseJsonObject(sidecar.toString());
  const statedSizes = Object.values(isObject(blobs) ? blobs : {}).map(
    (blob) => Number(memberAt(blob, "archive_size")) || 0,
  );
  return statedSizes.reduce((sum, size) => sum + size, sidecar.length + 4 * MAX_DOCUMENT_BYTES);
}

/**
 * Checks the tar's structure, and maps the name of each regular file to the range that `locate` returns for
 * it.
 */
async function indexMembers(
  source: ByteSource,
  locate: (entry: TarEntry) => Promise<Range>,
): Promise<Map<string, Range>> {
  const members = new Map<string, Range>();
  const budget = new EntryBudget();
  for await (const entry of readTar(source)) {
    const { path, type, size, segments } = entry;
    if (path.startsWith("/") || path.split("/").includes("..")) {
      throw damaged(`it has a member named ${showName(path)}`);
    }
    budget.count(path);
    if (type !== "file") {
      continue;
    }
    // Another tool might read the other of two members with the same name.
    if (members.has(path)) {
      throw damaged(`it has ${showName(path)} twice`);
    }
    if ((segments[0]?.length ?? 0) !== size) {
      throw damaged(`${showName(path)} is a sparse file`);
    }
    members.set(path, await locate(entry));
  }

  // readTar stops at the first of the two zero blocks that end a tar, as some layers have only one. Every
  // delta has both.
  if ((await source.read(BLOCK_BYTES)).length < BLOCK_BYTES) {
    throw damaged("it is cut short");
  }
  // Read on to the end of the stream, since zstd verifies its checksum only there.
  await source.skip(MAX_DOCUMENT_BYTES);
  return members;
}

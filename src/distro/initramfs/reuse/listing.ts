// What the kernel would unpack from an initramfs, without the content.

import { createHash } from "node:crypto";
import { constants, statSync } from "node:fs";
import { type CpioHeader, TRAILER } from "../../../archive/cpio.ts";
import type { StreamSource } from "../../../archive/tar/byte-source.ts";
import { readExactly } from "../../../archive/tar/fields.ts";
import type { Host } from "../../../system/exec/host.ts";
import { type InitramfsContents, readInitramfs, walkInitramfs } from "../../initramfs-contents.ts";
import { digestOf, stateOf } from "./file-states.ts";
import { type FilePart, partOf } from "./record.ts";

const MAX_TARGET_BYTES = 4096;

export interface PackedEntry {
  readonly isFolder: boolean;
  /** As `stateOf` gives it. A symlink's content is its target. */
  readonly state: string;
  /** Only a symlink has one. */
  readonly target?: string;
  readonly isHardLinked: boolean;
}

export interface Listing {
  /** By their paths, without a leading slash. A later archive's entry replaces an earlier one's. */
  readonly entries: ReadonlyMap<string, PackedEntry>;
  /** The tool that compressed the last archive, if one did. */
  readonly compressor?: string;
}

/** An install asks again after its steps, for its second root, and when it checks the boot chain. */
let lastListed: { part: FilePart; listing: Listing } | undefined;

/** Lists the part that the file starts with. Undefined unless it could all be read. */
export async function listInitramfs(host: Host, file: string, part: FilePart): Promise<Listing | undefined> {
  if (lastListed?.part.digest !== part.digest) {
    const listing = await readListing(host, file, part.bytes);
    lastListed = listing && { part, listing };
  }
  return lastListed?.listing;
}

/** Like `readInitramfs`, but where the file starts with what was listed last, only the rest is decompressed. */
export async function readInitramfsAfterListing(
  host: Host,
  file: string,
  keepsText: (name: string) => boolean,
): Promise<InitramfsContents | undefined> {
  const { part, listing } = lastListed ?? {};
  if (part && listing?.compressor && partOf(file, 0, part.bytes).digest === part.digest) {
    const isWhole = statSync(file).size === part.bytes;
    const rest = isWhole
      ? { names: [], texts: new Map() }
      : await readInitramfs(host, file, keepsText, part.bytes);
    const listed = [...listing.entries.keys()];
    // A listing has no content.
    if (rest && listed.filter(keepsText).every((name) => rest.texts.has(name))) {
      return { names: [...listed, ...rest.names], texts: rest.texts };
    }
  }
  return readInitramfs(host, file, keepsText);
}

async function readListing(host: Host, file: string, bytes: number): Promise<Listing | undefined> {
  const entries = new Map<string, PackedEntry>();
  /** Hard links share their entry. Each archive numbers its inodes anew. */
  const linked = new Map<number, PackedEntry>();
  const visit = async (header: CpioHeader, source: StreamSource): Promise<void> => {
    if (header.name === TRAILER) {
      return linked.clear();
    }
    const entry = await readEntry(header, source);
    const shared = entry.isHardLinked ? linked.get(header.inode) : undefined;
    if (shared && header.size > 0) {
      Object.assign(shared, entry);
    } else if (!shared && entry.isHardLinked) {
      linked.set(header.inode, entry);
    }
    entries.set(header.name, shared ?? entry);
  };
  const walked = await walkInitramfs(host, file, visit, { bytes });
  return walked && entries.size > 0 ? { ...walked, entries } : undefined;
}

async function readEntry({ mode, links, size }: CpioHeader, source: StreamSource): Promise<PackedEntry> {
  const type = mode & constants.S_IFMT;
  if (type === constants.S_IFLNK) {
    const target = (await readExactly(source, Math.min(size, MAX_TARGET_BYTES))).toString();
    return { isFolder: false, isHardLinked: false, state: stateOf(mode, digestOf(target)), target };
  }

  const hash = createHash("sha256");
  for (let left = size; left > 0; ) {
    const data = await source.readAvailable(left);
    if (data.length === 0) {
      throw new Error("it ends within a file");
    }
    hash.update(data);
    left -= data.length;
  }
  return {
    isFolder: type === constants.S_IFDIR,
    isHardLinked: type === constants.S_IFREG && links > 1,
    state: stateOf(mode, hash.digest("base64")),
  };
}

import { detailBytes, EntryBudget } from "../../archive/entry-budget.ts";
import type { StreamSource } from "../../archive/tar/byte-source.ts";
import { type EntryType, showName, storedBytes, type TarEntry } from "../../archive/tar/entry.ts";
import { readExactly } from "../../archive/tar/fields.ts";
import { readTar } from "../../archive/tar/reader.ts";
import { InstallerError } from "../../core/errors.ts";
import { childPath, isBelow } from "../../core/paths.ts";
import { formatBytes, MiB } from "../../core/sizes.ts";
import { type Layer, readLayers } from "../../oci/layers.ts";
import type { ListedEntry } from "../../oci/listing.ts";
import type { Host } from "../../system/exec/host.ts";
import { TreeHistory } from "../index/history.ts";
import type { IndexEntry, Inode } from "../index/image-index.ts";
import { footprint } from "../space.ts";
import { hardLinkWithoutFile, rootIsNoDirectory, symlinkWithoutTarget } from "./entry-errors.ts";
import { ListedFile } from "./listed-file.ts";
import { findNode, resolveSymlinks, splitEntryPath, unsliced } from "./model.ts";
import { OPAQUE_WHITEOUT, WHITEOUT_PREFIX, type Whiteouts } from "./tree-writer.ts";

type ReadData = (entry: TarEntry) => Promise<Buffer | undefined>;

/** An entry of the tree, with those below it. */
export interface Branch {
  readonly entry?: IndexEntry;
  readonly children?: ReadonlyMap<string, Branch>;
}

interface Node {
  /** The last layer that wrote this node or one below it. */
  layer: number;
  /** About how much of a filesystem the node takes, without its children. */
  readonly bytes: number;
  /** Absent for a folder that the archive implies, and has no entry for. */
  entry?: IndexEntry;
  readonly children?: Map<string, Node>;
  readonly symlink?: string;
  content?: Buffer;
  /** For a hard link: the path of the entry that holds its data. */
  readonly origin?: string;
}

/** Picks the files whose content stays in memory. */
export type KeepsContent = (path: string, size: number) => boolean;

const MAX_KEPT_BYTES = 256 * MiB;
export const IMPLIED_FOLDER: IndexEntry = {
  type: "directory",
  mode: 0o755,
  uid: 0,
  gid: 0,
  size: 0,
  storedBytes: 0,
};

/** The tree that an image's layers make, in memory: its names and sizes, and the content of a few files. */
export class ImageContents {
  /** The most disk space that the tree takes after any one layer. */
  peakBytes = 0;
  /** The total size of the layers without compression.  Whoever reads them sets it. */
  tarBytes = 0;
  /** Those that have had more than one name. */
  readonly linkedInodes = new Set<Inode>();
  readonly history = new TreeHistory(
    (path) => this.#resolve(path),
    (path) => this.#find(path)?.layer,
  );
  readonly #root: Node = { layer: 0, bytes: 0, children: new Map() };
  readonly #keepsContent: KeepsContent;
  readonly #hasWhiteouts: boolean;
  readonly #budget = new EntryBudget();
  /** The content that hard links share. It stays in memory even if a later entry replaces the first name. */
  readonly #linkedContents = new WeakSet<Buffer>();
  #linkedBytes = 0;
  #layer = 0;
  #bytes = 0;

  constructor(keepsContent: KeepsContent, whiteouts: Whiteouts = "whiteouts") {
    this.#hasWhiteouts = whiteouts === "whiteouts";
    this.#keepsContent = keepsContent;
  }

  /** Reads and checks every layer. `keepsContent` picks, by path, the files that `read` can return. */
  static async scan(
    host: Host,
    layers: readonly Layer[],
    keepsContent: KeepsContent = () => false,
    onEntry?: (path: string, entry: TarEntry) => void,
  ): Promise<ImageContents> {
    const contents = new ImageContents(keepsContent);
    await readLayers(
      host,
      layers,
      (source) => contents.apply(source, onEntry),
      (tarBytes) => {
        contents.tarBytes = tarBytes;
      },
    );
    return contents;
  }

  get root(): Branch {
    return this.#root;
  }

  /** The entry at a path in which no folder is a symlink. */
  entryAt(path: string): IndexEntry | undefined {
    const node = this.#find(path);
    return node && (node.entry ?? IMPLIED_FOLDER);
  }

  list(directory: string): string[] {
    return [...(this.#find(this.#resolve(directory))?.children?.keys() ?? [])];
  }

  read(path: string): Buffer | undefined {
    return this.#find(this.#resolve(path))?.content;
  }

  /** Frees the content of all files, which `read` then no longer returns. */
  forgetContent(node = this.#root): void {
    if (node.content) {
      node.content = undefined;
    }
    for (const child of node.children?.values() ?? []) {
      this.forgetContent(child);
    }
  }

  /** Follows symlinks and hard links to the path that `keepsContent` must pick for this file to be readable. */
  originOf(path: string): string {
    const real = this.#resolve(path);
    return this.#find(real)?.origin ?? real;
  }

  has(path: string): boolean {
    return this.#find(this.#resolve(path)) !== undefined;
  }

  /** Every entry of the tree, each folder before what is in it. */
  *entries(path = "/", node = this.#root): Generator<[string, IndexEntry]> {
    yield [path, node.entry ?? IMPLIED_FOLDER];
    for (const [name, child] of node.children ?? []) {
      yield* this.entries(childPath(path, name), child);
    }
  }

  /** The disk space that the finished tree takes. */
  get finalBytes(): number {
    return this.#bytes;
  }

  /** A second name of a file takes none. */
  countInodes(node = this.#root): number {
    let count = node.origin === undefined ? 1 : 0;
    for (const child of node.children?.values() ?? []) {
      count += this.countInodes(child);
    }
    return count;
  }

  /** Adds the tar archive of the next layer to the tree. */
  async apply(source: StreamSource, onEntry?: (path: string, entry: TarEntry) => void): Promise<void> {
    await this.applyEntries(readTar(source), (entry) => readExactly(source, entry.size), onEntry);
  }

  /** Adds the entries of the next layer. `readData` is called for each file whose content is kept. */
  async applyEntries(
    entries: AsyncIterable<TarEntry> | Iterable<TarEntry>,
    readData: ReadData,
    onEntry?: (path: string, entry: TarEntry) => void,
  ): Promise<void> {
    this.#layer++;
    for await (const entry of entries) {
      const path = this.#resolveParents(entry.path);
      onEntry?.(path, entry);
      const node = this.#add(path, entry, indexEntryOf(entry));
      if (node && this.#keeps(path, entry)) {
        node.content = await readData(entry);
      }
    }
    this.peakBytes = Math.max(this.peakBytes, this.#bytes);
  }

  /** Adds the next layer from its listing. Its entries get an `inode`, and what could not be unpacked is an error. */
  applyListing(entries: Iterable<ListedEntry>): void {
    const layer = ++this.#layer;
    let position = 0;
    for (const entry of entries) {
      const { type, mtime, major, minor, xattrs, hash, excerptOffset } = entry;
      position++;
      const path = this.#resolveParents(entry.path);
      if (!this.#isWhiteout(path)) {
        this.#checkWritable(path, entry);
      }
      const indexEntry =
        hash && !xattrs
          ? new ListedFile(entry, layer, position)
          : indexEntryOf(entry, { type, mtime, major, minor, xattrs, hash, excerptOffset, layer, position });
      this.#add(path, entry, indexEntry);
    }
    this.peakBytes = Math.max(this.peakBytes, this.#bytes);
  }

  #checkWritable(path: string, entry: TarEntry): void {
    if (path === "/" && entry.type !== "directory") {
      throw rootIsNoDirectory();
    }
    if (entry.type === "symlink" && entry.linkTarget === "") {
      throw symlinkWithoutTarget(path);
    }
    if (entry.type === "hardlink") {
      const target = this.#resolveParents(entry.linkTarget);
      const original = this.#find(target);
      if (!original || original.children || isBelow(target, path)) {
        throw hardLinkWithoutFile(path, entry);
      }
    }
  }

  #isWhiteout(path: string): boolean {
    return this.#hasWhiteouts && path.startsWith(WHITEOUT_PREFIX, path.lastIndexOf("/") + 1);
  }

  /** Returns the node, if the entry makes a new one. */
  #add(path: string, entry: TarEntry, indexEntry: IndexEntry): Node | undefined {
    this.#budget.countText(detailBytes(entry));
    const slash = path.lastIndexOf("/");
    const folder = path.slice(0, slash) || "/";
    const name = path.slice(slash + 1);
    if (name === "") {
      this.#root.entry = entry.type === "directory" ? indexEntry : this.#root.entry;
      return undefined;
    }
    if (this.#isWhiteout(path)) {
      this.#budget.count(path);
      this.#applyWhiteout(folder, name);
      return undefined;
    }

    const siblings = this.#makeParents(folder);
    const existing = siblings.get(name);
    if (entry.type === "directory" && existing?.children) {
      existing.layer = this.#layer;
      existing.entry = indexEntry;
      return undefined;
    }
    if (entry.type === "directory") {
      this.#budget.countFolder(path);
    } else if (!existing) {
      this.#budget.count(path);
    }
    const node = entry.type === "hardlink" ? this.#linkNode(entry, indexEntry) : this.#newNode(indexEntry);
    siblings.set(unsliced(name), node);
    this.#bytes += node.bytes - (existing ? totalBytes(existing) : 0);
    return node;
  }

  #newNode(entry: IndexEntry): Node {
    if (entry instanceof ListedFile) {
      return entry;
    }
    const children = entry.type === "directory" ? new Map() : undefined;
    return {
      layer: this.#layer,
      bytes: footprint(entry.storedBytes),
      entry,
      children,
      symlink: entry.target,
    };
  }

  #linkNode({ linkTarget }: TarEntry, ownEntry: IndexEntry): Node {
    const target = this.#resolveParents(linkTarget);
    const { symlink, content, origin = target, entry = ownEntry } = this.#find(target) ?? {};
    const { type, mode, uid, gid, size, inode } = entry;
    if (inode) {
      this.linkedInodes.add(inode);
    }
    const otherName = { type, mode, uid, gid, size, target: entry.target, storedBytes: 0, inode };
    return {
      layer: this.#layer,
      bytes: 0,
      symlink,
      content: content && this.#share(content),
      origin,
      entry: otherName,
    };
  }

  /** Returns undefined once hard links hold too much. */
  #share(content: Buffer): Buffer | undefined {
    if (!this.#linkedContents.has(content)) {
      if (this.#linkedBytes + content.length > MAX_KEPT_BYTES) {
        return undefined;
      }
      this.#linkedBytes += content.length;
      this.#linkedContents.add(content);
    }
    return content;
  }

  #keeps(path: string, { type, size, segments }: TarEntry): boolean {
    const isSparse = storedBytes(segments) !== size;
    if (type !== "file" || isSparse || !this.#keepsContent(path, size)) {
      return false;
    }
    if (size > MAX_KEPT_BYTES) {
      throw new InstallerError("content", `${showName(path)} is larger than ${formatBytes(MAX_KEPT_BYTES)}`);
    }
    return true;
  }

  /** Creates `folder` and its parents where they are missing, and returns its children. */
  #makeParents(folder: string): Map<string, Node> {
    let children = this.#root.children;
    let pathLength = 0;
    for (const name of folder.split("/").filter(Boolean)) {
      pathLength += name.length + 1;
      let child = children?.get(name);
      if (children && !child) {
        this.#budget.countFolder(folder.slice(0, pathLength));
        child = { layer: 0, bytes: footprint(0), children: new Map() };
        children.set(unsliced(name), child);
        this.#bytes += child.bytes;
      }
      if (child) {
        child.layer = this.#layer;
      }
      children = child?.children;
    }
    if (!children) {
      throw new InstallerError("content", `there are entries below a file, in ${showName(folder)}`);
    }
    return children;
  }

  #applyWhiteout(folder: string, marker: string): void {
    const children = this.#find(folder)?.children;
    if (!children) {
      return;
    }
    const names = marker === OPAQUE_WHITEOUT ? [...children.keys()] : [marker.slice(WHITEOUT_PREFIX.length)];
    for (const name of names) {
      this.history.noteDeletion(childPath(folder, name), this.#layer);
    }
    this.#hideLower(children, names);
  }

  /** Removes what lower layers put at or below these names, and keeps what the current layer wrote. */
  #hideLower(children: Map<string, Node>, names: readonly string[]): void {
    for (const name of names) {
      const node = children.get(name);
      if (node && node.layer < this.#layer) {
        children.delete(name);
        this.#bytes -= totalBytes(node);
      } else if (node?.children) {
        this.#hideLower(node.children, [...node.children.keys()]);
      }
    }
  }

  /** Follows the symlinks in an entry's directory, but not one in its last component. */
  #resolveParents(entryPath: string): string {
    const { folder, name } = splitEntryPath(this.#root, entryPath);
    return childPath(folder, name);
  }

  #resolve(path: string): string {
    return resolveSymlinks(this.#root, path);
  }

  #find(path: string): Node | undefined {
    return findNode(this.#root, path);
  }
}

function totalBytes(node: Node): number {
  let bytes = node.bytes;
  for (const child of node.children?.values() ?? []) {
    bytes += totalBytes(child);
  }
  return bytes;
}

const INDEX_TYPES: Readonly<Record<EntryType, IndexEntry["type"]>> = {
  file: "file",
  hardlink: "file",
  directory: "directory",
  symlink: "symlink",
  character: "special",
  block: "special",
  fifo: "special",
};

function indexEntryOf(
  { type, mode, uid, gid, size, segments, linkTarget }: TarEntry,
  inode?: Inode,
): IndexEntry {
  const target = type === "symlink" ? linkTarget : undefined;
  return { type: INDEX_TYPES[type], mode, uid, gid, size, target, storedBytes: storedBytes(segments), inode };
}

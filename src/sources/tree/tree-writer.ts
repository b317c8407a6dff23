import { posix } from "node:path";
import { detailBytes, EntryBudget } from "../../archive/entry-budget.ts";
import type { StreamSource } from "../../archive/tar/byte-source.ts";
import { showName, storedBytes, type TarEntry } from "../../archive/tar/entry.ts";
import { readTar } from "../../archive/tar/reader.ts";
import { InstallerError } from "../../core/errors.ts";
import { childPath } from "../../core/paths.ts";
import type { Host } from "../../system/exec/host.ts";
import { TreeHistory } from "../index/history.ts";
import { footprint } from "../space.ts";
import * as disk from "./disk-writes.ts";
import { hardLinkWithoutFile, rootIsNoDirectory, symlinkWithoutTarget } from "./entry-errors.ts";
import { writeFile } from "./file-writer.ts";
import {
  type DirectoryNode,
  isDirectory,
  splitEntryPath,
  TreeModel,
  type TreeNode,
  unsliced,
} from "./model.ts";
import type { Roots } from "./roots.ts";
import { needsTar, writeSpecialEntries } from "./special-entries.ts";

/** In an OCI layer, an entry named with this prefix deletes the rest of its name from the lower layers. */
export const WHITEOUT_PREFIX = ".wh.";
/** An entry with this name deletes all that the lower layers put in its directory. */
export const OPAQUE_WHITEOUT = ".wh..wh..opq";

/** Whether an archive has whiteouts. Outside an OCI layer, a name with their prefix is an ordinary file. */
export type Whiteouts = "whiteouts" | "no whiteouts";

/** Applies an image's layers in order, straight onto the roots. */
export class TreeWriter {
  readonly #host: Host;
  readonly #roots: Roots;
  readonly #hasWhiteouts: boolean;
  readonly #model = new TreeModel();
  readonly history = new TreeHistory(
    (path) => this.#model.resolve(path),
    (path) => this.#model.find(path)?.layer,
  );
  readonly #budget = new EntryBudget();
  #layer = 0;
  /** All plain files of a layer share this one node, since an image may have millions of them. */
  #plainFile: TreeNode = { layer: 0 };

  constructor(host: Host, roots: Roots, whiteouts: Whiteouts = "whiteouts") {
    this.#hasWhiteouts = whiteouts === "whiteouts";
    this.#host = host;
    this.#roots = roots;
  }

  /** `entries` reads from `source`. */
  async applyLayer(source: StreamSource, entries = readTar(source)): Promise<void> {
    this.#layer++;
    this.#plainFile = { layer: this.#layer };
    for await (const entry of entries) {
      const { folder, name } = splitEntryPath<TreeNode>(this.#model.root, entry.path);
      this.#budget.countText(detailBytes(entry));
      if (name === "") {
        this.#setDirectoryMetadata("/", this.#model.root, entry);
      } else if (this.#hasWhiteouts && name.startsWith(WHITEOUT_PREFIX)) {
        this.#budget.count(childPath(folder, name));
        this.#applyWhiteout(folder, name);
      } else {
        await this.#addEntry(folder, name, entry, source);
      }
      if (this.#roots.hasAbandoned) {
        await this.#roots.emptyAbandoned();
      }
    }
  }

  /** Writes what had to wait for the last layer: the special entries, and the directories' times. */
  async finish(): Promise<void> {
    const special: TarEntry[] = [];
    for (const [path, { entry }] of this.#model.walk()) {
      if (entry) {
        special.push({ ...entry, path });
      }
    }
    await writeSpecialEntries(this.#host, this.#roots, special);
    for (const [path, { mtime }] of this.#model.walk()) {
      if (mtime !== undefined) {
        this.#roots.forEachRoot(path, (location) => disk.setTime(location, mtime));
      }
    }
    await this.#roots.emptyAbandoned();
  }

  /** The folders below the top that have no attributes. */
  *plainFolders(): Generator<string> {
    for (const [path, node] of this.#model.walk()) {
      if (isDirectory(node) && !node.entry && path !== "/") {
        yield path;
      }
    }
  }

  /** Where the entry that was applied last lies. Undefined for a whiteout. */
  pathOf(entry: TarEntry): string | undefined {
    const { folder, name } = splitEntryPath<TreeNode>(this.#model.root, entry.path);
    const isWhiteout = this.#hasWhiteouts && name.startsWith(WHITEOUT_PREFIX);
    return isWhiteout ? undefined : childPath(folder, name);
  }

  async #addEntry(folder: string, name: string, entry: TarEntry, source: StreamSource): Promise<void> {
    const parent = this.#makeParents(folder);
    const path = childPath(folder, name);

    const existing = parent.children.get(name);
    if (entry.type === "directory" && isDirectory(existing)) {
      return this.#setDirectoryMetadata(path, existing, entry);
    }
    if (existing) {
      const linksToItself = entry.type === "hardlink" && this.#linkedPath(entry) === path;
      if (linksToItself) {
        return;
      }
      this.#remove(path, existing);
      parent.children.delete(name);
    } else if (entry.type !== "directory") {
      this.#budget.count(path);
    }

    this.#roots.countAgainstBudget(path, footprint(storedBytes(entry.segments)));
    switch (entry.type) {
      case "directory":
        this.#setDirectoryMetadata(path, this.#makeDirectory(parent, name, path), entry);
        break;
      case "hardlink":
        parent.children.set(unsliced(name), this.#writeHardLink(path, entry));
        break;
      case "symlink":
        this.#writeSymlink(path, entry);
        parent.children.set(unsliced(name), this.#leafNode(entry));
        break;
      default:
        // A device node or FIFO is an empty file for now, so that hard links and whiteouts find it.
        await writeFile(this.#roots, path, entry, source);
        parent.children.set(unsliced(name), this.#leafNode(entry));
    }
  }

  #leafNode(entry: TarEntry): TreeNode {
    const symlink = entry.type === "symlink" ? entry.linkTarget : undefined;
    const special = needsTar(entry) ? entry : undefined;
    return symlink || special ? { layer: this.#layer, symlink, entry: special } : this.#plainFile;
  }

  /** Creates `folder` and its parents where they are missing, and marks them as written by this layer. */
  #makeParents(folder: string): DirectoryNode {
    let directory = this.#model.root;
    let path = "";
    for (const name of folder.split("/")) {
      if (name === "") {
        continue;
      }
      path += `/${name}`;
      const child = directory.children.get(name) ?? this.#makeDirectory(directory, name, path);
      if (!isDirectory(child)) {
        throw new InstallerError("content", `there are entries below the file ${showName(path)}`);
      }
      child.layer = this.#layer;
      directory = child;
    }
    return directory;
  }

  #makeDirectory(parent: DirectoryNode, name: string, path: string): DirectoryNode {
    this.#budget.countFolder(path);
    this.#roots.forEachRoot(path, disk.createDirectory);
    const node = { layer: this.#layer, children: new Map() };
    parent.children.set(unsliced(name), node);
    return node;
  }

  #setDirectoryMetadata(path: string, node: DirectoryNode, entry: TarEntry): void {
    if (entry.type !== "directory") {
      throw rootIsNoDirectory();
    }
    this.#roots.forEachRoot(path, (location) => disk.setOwnerAndMode(location, entry));
    node.layer = this.#layer;
    node.mtime = entry.mtime;
    node.entry = needsTar(entry) ? entry : undefined;
  }

  #writeSymlink(path: string, entry: TarEntry): void {
    if (entry.linkTarget === "") {
      throw symlinkWithoutTarget(path);
    }
    this.#roots.forEachRoot(path, (location) => {
      if (!disk.createSymlink(location, Buffer.from(entry.linkTarget, "latin1"), entry)) {
        this.#host.warn(`${location} is left out, because its filesystem has no symlinks`);
      }
    });
  }

  #linkedPath({ linkTarget }: TarEntry): string {
    const { folder, name } = splitEntryPath<TreeNode>(this.#model.root, linkTarget);
    return posix.join(folder, name);
  }

  #writeHardLink(path: string, entry: TarEntry): TreeNode {
    const originalPath = this.#linkedPath(entry);
    const original = this.#model.find(originalPath);
    if (!original || isDirectory(original)) {
      throw hardLinkWithoutFile(path, entry);
    }
    this.#roots.forEachRoot(path, (location, root) =>
      disk.createHardLink(location, this.#roots.locate(originalPath, root)),
    );
    return { ...original, layer: this.#layer };
  }

  #applyWhiteout(folder: string, marker: string): void {
    const directory = this.#model.find(folder);
    if (!isDirectory(directory)) {
      return;
    }
    const names =
      marker === OPAQUE_WHITEOUT ? [...directory.children.keys()] : [marker.slice(WHITEOUT_PREFIX.length)];
    for (const name of names) {
      this.history.noteDeletion(childPath(folder, name), this.#layer);
      this.#hideLower(directory, name, childPath(folder, name));
    }
  }

  /** Removes what lower layers put at or below `path`, and keeps what the current layer wrote. */
  #hideLower(parent: DirectoryNode, name: string, path: string): void {
    const node = parent.children.get(name);
    if (node && node.layer < this.#layer) {
      this.#remove(path, node);
      parent.children.delete(name);
    } else if (isDirectory(node)) {
      for (const child of [...node.children.keys()]) {
        this.#hideLower(node, child, `${path}/${child}`);
      }
    }
  }

  #remove(path: string, top: TreeNode): void {
    for (const [nodePath, node] of this.#model.walk(top, path)) {
      this.#roots.forEachRoot(nodePath, isDirectory(node) ? disk.removeDirectory : disk.removeFile);
    }
  }
}

import { closeSync, ftruncateSync } from "node:fs";
import { posix } from "node:path";
import type { StreamSource } from "../../archive/tar/byte-source.ts";
import { showName, type TarEntry } from "../../archive/tar/entry.ts";
import { truncated } from "../../archive/tar/fields.ts";
import { readTar } from "../../archive/tar/reader.ts";
import { InstallerError } from "../../core/errors.ts";
import type { Host } from "../../system/exec/host.ts";
import { footprint } from "../source.ts";
import * as disk from "./disk-writes.ts";
import { type DirectoryNode, isDirectory, TreeModel, type TreeNode } from "./model.ts";
import type { Roots } from "./roots.ts";
import { needsTar, writeSpecialEntries } from "./special-entries.ts";

/** One that needs no tidying but at its ends, as nearly all do. */
const PLAIN_PATH = /^(?:\.?\/)?((?:[^./][^/]*\/)*[^./][^/]*)\/?$/;
export const WHITEOUT = ".wh.";
export const OPAQUE = ".wh..wh..opq";

/** Outside an OCI layer, such a name is a file like any other. */
export type Whiteouts = "whiteouts" | "no whiteouts";

/** Applies an image's layers in order, straight onto the roots. */
export class TreeWriter {
  readonly #host: Host;
  readonly #roots: Roots;
  readonly #hasWhiteouts: boolean;
  readonly #model = new TreeModel();
  #layer = 0;
  /** Stands for every plain file of this layer, since an image may have millions. */
  #plainFile: TreeNode = { layer: 0 };

  constructor(host: Host, roots: Roots, whiteouts: Whiteouts = "whiteouts") {
    this.#hasWhiteouts = whiteouts === "whiteouts";
    this.#host = host;
    this.#roots = roots;
  }

  async applyLayer(source: StreamSource): Promise<void> {
    this.#plainFile = { layer: ++this.#layer };
    for await (const entry of readTar(source)) {
      const { folder, name } = this.#split(entry.path);
      if (name === "") {
        this.#adoptDirectory("/", this.#model.root, entry);
      } else if (this.#hasWhiteouts && name.startsWith(WHITEOUT)) {
        this.#whiteOut(folder, name);
      } else {
        await this.#add(folder, name, entry, source);
      }
      if (this.#roots.unsettled) {
        await this.#roots.settle();
      }
    }
  }

  /** Writes what had to wait for the last layer. */
  async finish(): Promise<void> {
    await writeSpecialEntries(this.#host, this.#roots, this.#model);
    for (const [path, { mtime }] of this.#model.walk()) {
      if (mtime !== undefined) {
        this.#roots.each(path, (location) => disk.setTime(location, mtime));
      }
    }
    await this.#roots.settle();
  }

  /** An entry's name, and the real path of the directory that it is in. `..` cannot climb out of the root. */
  #split(entryPath: string): { folder: string; name: string } {
    const path = PLAIN_PATH.exec(entryPath)?.[1]?.replace(/^/, "/") ?? posix.resolve("/", entryPath);
    const slash = path.lastIndexOf("/");
    return { folder: this.#model.resolve(path.slice(0, slash) || "/"), name: path.slice(slash + 1) };
  }

  async #add(folder: string, name: string, entry: TarEntry, source: StreamSource): Promise<void> {
    const parent = this.#makeParents(folder);
    const path = folder === "/" ? `/${name}` : `${folder}/${name}`;
    const old = parent.children.get(name);
    if (entry.type === "directory" && isDirectory(old)) {
      return this.#adoptDirectory(path, old, entry);
    }
    if (old) {
      if (entry.type === "hardlink" && this.#linkedPath(entry) === path) {
        return;
      }
      this.#remove(path, old);
      parent.children.delete(name);
    }
    this.#roots.charge(path, footprint(entry.segments.reduce((sum, { length }) => sum + length, 0)));
    if (entry.type === "directory") {
      return this.#adoptDirectory(path, this.#makeDirectory(parent, name, path), entry);
    }
    if (entry.type === "hardlink") {
      parent.children.set(name, this.#writeHardLink(path, entry));
    } else {
      // A device node is an empty file for now, so that hard links and whiteouts find it.
      if (entry.type === "symlink") {
        this.#writeSymlink(path, entry);
      } else {
        await this.#writeFile(path, entry, source);
      }
      const symlink = entry.type === "symlink" ? entry.linkTarget : undefined;
      const special = needsTar(entry) ? entry : undefined;
      parent.children.set(
        detached(name),
        symlink || special ? { layer: this.#layer, symlink, entry: special } : this.#plainFile,
      );
    }
  }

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
    this.#roots.each(path, disk.createDirectory);
    const node = { layer: this.#layer, children: new Map() };
    parent.children.set(detached(name), node);
    return node;
  }

  #adoptDirectory(path: string, node: DirectoryNode, entry: TarEntry): void {
    if (entry.type !== "directory") {
      throw new InstallerError("content", "the root is not a directory");
    }
    this.#roots.each(path, (location) => disk.setOwnerAndMode(location, entry));
    node.layer = this.#layer;
    node.mtime = entry.mtime;
    node.entry = needsTar(entry) ? entry : undefined;
  }

  async #writeFile(path: string, entry: TarEntry, source: StreamSource): Promise<void> {
    const files = new Map<string, number>();
    const inEach = (action: (fd: number) => void): void =>
      this.#roots.each(path, (_, root) => action(files.get(root) ?? -1));
    try {
      this.#roots.each(path, (location, root) => files.set(root, disk.createFile(location, entry)));
      let position = 0;
      for (const { offset, length } of entry.segments) {
        for (position = offset; position < offset + length; ) {
          const bytes = await source.some(offset + length - position);
          if (bytes.length === 0) {
            throw truncated();
          }
          inEach((fd) => disk.writeAt(fd, bytes, position));
          position += bytes.length;
        }
      }
      inEach((fd) => {
        if (position < entry.size) {
          ftruncateSync(fd, entry.size);
        }
        disk.finishFile(fd, entry);
      });
    } finally {
      for (const fd of files.values()) {
        closeSync(fd);
      }
    }
  }

  #writeSymlink(path: string, entry: TarEntry): void {
    if (entry.linkTarget === "") {
      throw new InstallerError("content", `the symlink ${showName(path)} has no target`);
    }
    this.#roots.each(path, (location) => {
      if (disk.createSymlink(location, Buffer.from(entry.linkTarget, "latin1"), entry)) {
        return;
      }
      this.#host.warn(`${location} is left out, because its filesystem has no symlinks`);
    });
  }

  #linkedPath({ linkTarget }: TarEntry): string {
    const { folder, name } = this.#split(linkTarget);
    return posix.join(folder, name);
  }

  #writeHardLink(path: string, entry: TarEntry): TreeNode {
    const originalPath = this.#linkedPath(entry);
    const original = this.#model.find(originalPath);
    if (!original || isDirectory(original)) {
      throw new InstallerError(
        "content",
        `${showName(path)} is a hard link to ${showName(entry.linkTarget)}, which is no file`,
      );
    }
    this.#roots.each(path, (location, root) =>
      disk.createHardLink(location, this.#roots.locate(originalPath, root)),
    );
    return { ...original, layer: this.#layer };
  }

  #whiteOut(folder: string, marker: string): void {
    const directory = this.#model.find(folder);
    if (!isDirectory(directory)) {
      return;
    }
    const names = marker === OPAQUE ? [...directory.children.keys()] : [marker.slice(WHITEOUT.length)];
    for (const name of names) {
      this.#hideLower(directory, name, posix.join(folder, name));
    }
  }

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
      this.#roots.each(nodePath, isDirectory(node) ? disk.removeDirectory : disk.removeFile);
    }
  }
}

/** A copy. V8 would keep the whole path that a name was cut from. */
function detached(name: string): string {
  return name.length < 13 ? name : Buffer.from(name, "latin1").toString("latin1");
}

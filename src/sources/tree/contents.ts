import { posix } from "node:path";
import type { StreamSource } from "../../archive/tar/byte-source.ts";
import { showName, type TarEntry } from "../../archive/tar/entry.ts";
import { readExactly } from "../../archive/tar/fields.ts";
import { readTar } from "../../archive/tar/reader.ts";
import { InstallerError } from "../../core/errors.ts";
import { resolveScoped } from "../../core/paths.ts";
import { formatBytes, MiB } from "../../core/sizes.ts";
import { type Layer, readLayers } from "../../oci/layers.ts";
import type { Host } from "../../system/exec/host.ts";
import { footprint } from "../source.ts";
import { OPAQUE, WHITEOUT, type Whiteouts } from "./tree-writer.ts";

interface Node {
  layer: number;
  readonly bytes: number;
  readonly children?: Map<string, Node>;
  readonly symlink?: string;
  readonly content?: Buffer;
  /** Of a hard link: the path that its file came under. */
  readonly origin?: string;
}

const LARGEST_KEPT = 256 * MiB;

/** The tree that an image's layers make, in memory: its names and sizes, and the content of a few files. */
export class ImageContents {
  /** The most that the tree takes of a filesystem after any layer. */
  peakBytes = 0;
  tarBytes = 0;
  readonly #root: Node = { layer: 0, bytes: 0, children: new Map() };
  readonly #keeps: (path: string) => boolean;
  readonly #hasWhiteouts: boolean;
  #layer = 0;

  constructor(keeps: (path: string) => boolean, whiteouts: Whiteouts = "whiteouts") {
    this.#hasWhiteouts = whiteouts === "whiteouts";
    this.#keeps = keeps;
  }

  /** Reads and checks every layer. `keeps` picks, by path, the files that `read` can give. */
  static async scan(
    host: Host,
    layers: readonly Layer[],
    keeps: (path: string) => boolean = () => false,
    onEntry?: (path: string, entry: TarEntry) => void,
  ): Promise<ImageContents> {
    const contents = new ImageContents(keeps);
    await readLayers(
      host,
      layers,
      (source) => contents.apply(source, onEntry),
      (done) => {
        contents.tarBytes = done;
      },
    );
    return contents;
  }

  list(directory: string): string[] {
    return [...(this.#find(this.#resolve(directory))?.children?.keys() ?? [])];
  }

  read(path: string): Buffer | undefined {
    return this.#find(this.#resolve(path))?.content;
  }

  /** What `keeps` must pick for `read` to give this file, after symlinks and hard links. */
  originOf(path: string): string {
    const real = this.#resolve(path);
    return this.#find(real)?.origin ?? real;
  }

  has(path: string): boolean {
    return this.#find(this.#resolve(path)) !== undefined;
  }

  isNonFolder(path: string): boolean {
    const node = this.#find(path);
    return node !== undefined && !node.children;
  }

  realPathOf(path: string): string {
    return this.#resolve(path);
  }

  async apply(source: StreamSource, onEntry?: (path: string, entry: TarEntry) => void): Promise<void> {
    this.#layer++;
    for await (const entry of readTar(source)) {
      const path = this.#realPath(entry.path);
      onEntry?.(path, entry);
      const [folder, name] = [posix.dirname(path), posix.basename(path)];
      if (this.#hasWhiteouts && name.startsWith(WHITEOUT)) {
        const children = this.#find(folder)?.children ?? new Map();
        this.#hideLower(children, name === OPAQUE ? [...children.keys()] : [name.slice(WHITEOUT.length)]);
      } else if (name !== "") {
        const children = this.#makeParents(folder);
        const old = children.get(name);
        if (entry.type === "directory" && old?.children) {
          old.layer = this.#layer;
        } else {
          children.set(name, await this.#nodeOf(path, entry, source));
        }
      }
    }
    this.peakBytes = Math.max(this.peakBytes, bytesOf(this.#root));
  }

  async #nodeOf(path: string, entry: TarEntry, source: StreamSource): Promise<Node> {
    const layer = this.#layer;
    const stored = entry.segments.reduce((sum, { length }) => sum + length, 0);
    const bytes = footprint(stored);
    if (entry.type === "directory") {
      return { layer, bytes, children: new Map() };
    }
    if (entry.type === "symlink") {
      return { layer, bytes, symlink: entry.linkTarget };
    }
    if (entry.type === "hardlink") {
      const target = this.#realPath(entry.linkTarget);
      const { symlink, content, origin = target } = this.#find(target) ?? {};
      return { layer, bytes: 0, symlink, content, origin };
    }
    if (entry.type !== "file" || stored !== entry.size || !this.#keeps(path)) {
      return { layer, bytes };
    }
    if (stored > LARGEST_KEPT) {
      throw new InstallerError("content", `${showName(path)} is larger than ${formatBytes(LARGEST_KEPT)}`);
    }
    return { layer, bytes, content: await readExactly(source, stored) };
  }

  #makeParents(folder: string): Map<string, Node> {
    let children = this.#root.children;
    for (const name of folder.split("/").filter(Boolean)) {
      const child = children?.get(name) ?? { layer: 0, bytes: footprint(0), children: new Map() };
      child.layer = this.#layer;
      children?.set(name, child);
      children = child.children;
    }
    if (!children) {
      throw new InstallerError("content", `there are entries below a file, in ${showName(folder)}`);
    }
    return children;
  }

  #hideLower(children: Map<string, Node>, names: readonly string[]): void {
    for (const name of names) {
      const node = children.get(name);
      if (node && node.layer < this.#layer) {
        children.delete(name);
      } else if (node?.children) {
        this.#hideLower(node.children, [...node.children.keys()]);
      }
    }
  }

  /** With the links in its folder followed, but not one at its end. */
  #realPath(entryPath: string): string {
    const path = posix.resolve("/", entryPath);
    return posix.join(this.#resolve(posix.dirname(path)), posix.basename(path));
  }

  #resolve(path: string): string {
    if (this.#find(path)?.children) {
      return path;
    }
    const resolved = resolveScoped(path, (link) => this.#find(link)?.symlink);
    if (resolved === undefined) {
      throw new InstallerError("content", `${showName(path)} is a symlink loop`);
    }
    return resolved;
  }

  #find(path: string): Node | undefined {
    let node: Node | undefined = this.#root;
    for (const name of path.split("/")) {
      if (name !== "") {
        node = node?.children?.get(name);
      }
    }
    return node;
  }
}

function bytesOf(node: Node | undefined): number {
  let bytes = node?.bytes ?? 0;
  for (const child of node?.children?.values() ?? []) {
    bytes += bytesOf(child);
  }
  return bytes;
}

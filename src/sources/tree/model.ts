import { showName, type TarEntry } from "../../archive/tar/entry.ts";
import { InstallerError } from "../../core/errors.ts";
import { resolveScoped } from "../../core/paths.ts";

/** Something that the image has written. */
export interface TreeNode {
  /** The last layer that wrote it or something below it. A whiteout hides only what lower layers wrote. */
  layer: number;
  readonly children?: Map<string, TreeNode>;
  readonly symlink?: string;
  /** A directory's, which is set at the end. */
  mtime?: number;
  /** Kept where tar has more to do at the end: attributes, a device node. */
  entry?: TarEntry;
}

export interface DirectoryNode extends TreeNode {
  readonly children: Map<string, TreeNode>;
}

export function isDirectory(node: TreeNode | undefined): node is DirectoryNode {
  return node?.children !== undefined;
}

/**
 * The tree so far. Paths are resolved here and never on the disk, so neither the image's symlinks
 * nor those on a filesystem that was kept can lead a write elsewhere; and whiteouts delete only
 * what is here, so kept data stays.
 */
export class TreeModel {
  readonly root: DirectoryNode = { layer: 0, children: new Map() };

  /** The node at a path that holds no symlink. */
  find(path: string): TreeNode | undefined {
    let node: TreeNode | undefined = this.root;
    for (const name of path.split("/")) {
      if (name !== "") {
        node = node?.children?.get(name);
      }
    }
    return node;
  }

  resolve(path: string): string {
    if (isDirectory(this.find(path))) {
      return path;
    }
    const resolved = resolveScoped(path, (link) => this.find(link)?.symlink);
    if (resolved === undefined) {
      throw new InstallerError("content", `${showName(path)} is a symlink loop`);
    }
    return resolved;
  }

  /** Every node, children before their directory. */
  *walk(node: TreeNode = this.root, path = ""): Generator<[string, TreeNode]> {
    for (const [name, child] of node.children ?? []) {
      yield* this.walk(child, `${path}/${name}`);
    }
    yield [path || "/", node];
  }
}

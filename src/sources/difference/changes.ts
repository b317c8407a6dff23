// Turns a survey into the list of changes that make the root equal to the image.

import { posix } from "node:path";
import type { TarEntry } from "../../archive/tar/entry.ts";
import { childPath } from "../../core/paths.ts";
import type { Inode } from "../index/image-index.ts";
import { type Branch, IMPLIED_FOLDER } from "../tree/contents.ts";
import type { Placed } from "./placed.ts";
import type { Match, Survey } from "./survey.ts";

export interface Changes {
  /** Each stands for all below it. None is below another. */
  readonly removals: readonly string[];
  /** A folder comes before what is in it. */
  readonly creations: readonly Placed[];
  /** Further names, each for a file that stays or is created. */
  readonly links: readonly (Placed & { readonly original: string; readonly isOfNewFile: boolean })[];
  /** The survey's matches that stay, though their owner, mode or time may have to be set. */
  readonly staying: readonly Match[];
  /** The folders that gain or lose a name, which moves their time. */
  readonly touchedFolders: ReadonlySet<string>;
  /** Those of the survey's that stay. */
  readonly unscrubbed: readonly Placed[];
}

const DEFAULT_ACL = "system.posix_acl_default";

export function changesAfter({ matches, absent, surplus, unscrubbed }: Survey, tree: Branch): Changes {
  const removals = new Set(surplus);
  dropFoldersThatPassOnAcls(tree, { matches, absent }, removals);

  const staying: Match[] = [];
  const missing: Placed[] = [];
  const visit = (branch: Branch, path: string, isParentStaying: boolean): void => {
    const isStaying = isParentStaying && !absent.has(branch);
    const match = matches.get(branch);
    if (!isStaying) {
      missing.push({ path, entry: branch.entry ?? IMPLIED_FOLDER });
    } else if (match) {
      staying.push(match);
    }
    for (const [name, child] of branch.children ?? []) {
      visit(child, childPath(path, name), isStaying);
    }
  };
  visit(tree, "/", true);

  const outermost = [...removals].filter((path) => !hasAncestorIn(removals, path));
  const touched = [...outermost, ...missing.map(({ path }) => path)];
  return {
    removals: outermost,
    staying,
    touchedFolders: new Set(touched.map((path) => posix.dirname(path))),
    unscrubbed: unscrubbed.filter(({ path }) => !removals.has(path) && !hasAncestorIn(removals, path)),
    ...splitOffLinks(missing, staying),
  };
}

/**
 * What is made in a folder with a default ACL inherits that, and cannot be rid of it. So such a folder is made anew,
 * and gets its ACL last, as in a fresh unpack.
 */
function dropFoldersThatPassOnAcls(
  tree: Branch,
  { matches, absent }: Pick<Survey, "matches" | "absent">,
  removals: Set<string>,
): void {
  const passingOn = [...matches].filter(
    ([branch, { entry }]) => branch !== tree && entry.inode?.xattrs?.has(DEFAULT_ACL),
  );
  // In reverse, a folder comes after those in it.
  for (const [branch, { path }] of passingOn.reverse()) {
    if ([...(branch.children?.values() ?? [])].some((child) => absent.has(child))) {
      absent.add(branch);
      removals.add(path);
    }
  }
}

function hasAncestorIn(paths: ReadonlySet<string>, path: string): boolean {
  const folder = posix.dirname(path);
  return folder !== "/" && (paths.has(folder) || hasAncestorIn(paths, folder));
}

function splitOffLinks(
  missing: readonly Placed[],
  staying: readonly Match[],
): Pick<Changes, "creations" | "links"> {
  const missingInodes = new Set(missing.map(({ entry }) => entry.inode));
  const originals = new Map<Inode, { original: string; isOfNewFile: boolean }>();
  for (const { path, entry } of staying) {
    if (entry.inode && missingInodes.has(entry.inode)) {
      originals.set(entry.inode, { original: path, isOfNewFile: false });
    }
  }

  const creations: Placed[] = [];
  const links: Changes["links"][number][] = [];
  for (const placed of missing) {
    const { inode } = placed.entry;
    const original = inode && originals.get(inode);
    if (original) {
      links.push({ ...placed, ...original });
      continue;
    }
    creations.push(placed);
    if (inode) {
      originals.set(inode, { original: placed.path, isOfNewFile: true });
    }
  }
  return { creations, links };
}

/** The entry as an archive would have it, with all of a file's data. */
export function tarEntryOf({ path, entry }: Placed): TarEntry {
  const { mode, uid, gid, size, target: linkTarget = "", inode } = entry;
  const { type = "directory", mtime = 0, major = 0, minor = 0, xattrs } = inode ?? {};
  const segments = type === "file" ? [{ offset: 0, length: size }] : [];
  return { path, type, linkTarget, mode, uid, gid, mtime, size, segments, major, minor, xattrs };
}

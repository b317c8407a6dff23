// Finds which entries of an image a root has already. It changes nothing, and trusts nothing that it did not check.

import { lstatSync, readdirSync, readlinkSync, type Stats } from "node:fs";
import type { EntryType } from "../../archive/tar/entry.ts";
import { ignoring } from "../../core/errors.ts";
import { childPath } from "../../core/paths.ts";
import { splitDeviceNumber } from "../../system/block/device.ts";
import type { Host } from "../../system/exec/host.ts";
import type { IndexEntry, Inode } from "../index/image-index.ts";
import { type Stamp, type Stamps, stampedHashOf } from "../index/stamps.ts";
import { footprint } from "../space.ts";
import { type Branch, IMPLIED_FOLDER, type ImageContents } from "../tree/contents.ts";
import { type Location, locate } from "../tree/roots.ts";
import { areSameAttributes, findWithAttributes, readAttributes } from "./attributes.ts";
import { DAMAGE, reportingDamage } from "./damage.ts";
import { Pacer } from "./pacer.ts";
import type { Placed } from "./placed.ts";
import { Scrub, withOtherContent } from "./scrub.ts";

export interface SurveyOptions {
  readonly stamps: Stamps;
  /** How much of what the stamps vouch for is read all the same, to find damage below the filesystem. */
  readonly scrubBytes: number;
  /** Leaves that reading to the caller, who has other work to do meanwhile. */
  readonly defersScrub?: boolean;
  /** Paths that stay though the image lacks them. */
  readonly spared: readonly string[];
}

/** An entry on the disk that need not be written again. */
export interface Match extends Stamp {
  readonly path: string;
  readonly entry: IndexEntry;
  readonly links: number;
  readonly hasOwnerAndMode: boolean;
  readonly hasTime: boolean;
  /** Whether its stamp vouches for the image's content, and for having no attributes. */
  readonly isStamped: boolean;
}

export interface Survey {
  /** Leaves out the files with one name that are right in every way, as nearly all are. Their stamps are confirmed. */
  readonly matches: Map<Branch, Match>;
  /** What the root lacks, or has wrongly. Each stands for all below it. */
  readonly absent: Set<Branch>;
  /** What the root has and the image lacks, or has as something else. Each stands for all below it. */
  readonly surplus: string[];
  /** The files whose content changed though their stamp did not. */
  readonly rotten: string[];
  /** The files that the caller has yet to read back, if the scrub is deferred. */
  readonly unscrubbed: readonly Placed[];
  /** Where the next survey's scrub begins. */
  readonly scrubPosition: number;
}

/** Times are set to the microsecond. */
const TIME_TOLERANCE_SECONDS = 2e-6;

export async function surveyRoot(
  host: Host,
  root: string,
  image: ImageContents,
  options: SurveyOptions,
): Promise<Survey> {
  const scrub = new Scrub(options.stamps.scrubPosition, options.scrubBytes, image.peakBytes);
  const toRead: Match[] = [];
  const unscrubbed: Placed[] = [];
  const { matches, absent, surplus } = await compareEntries(host, root, image.root, options, (match) => {
    const { path, entry, isStamped, links, hasOwnerAndMode, hasTime } = match;
    const isScrubbed = entry.type === "file" && isStamped && scrub.takes(footprint(entry.size));
    if (isScrubbed && options.defersScrub) {
      unscrubbed.push({ path, entry });
    } else if (isScrubbed || (entry.type === "file" && !isStamped)) {
      toRead.push(match);
      return false;
    }
    const isLinked = links > 1 || (entry.inode !== undefined && image.linkedInodes.has(entry.inode));
    return entry.type !== "directory" && isStamped && hasOwnerAndMode && hasTime && !isLinked;
  });

  const [wrongContent, wrongAttributes] = await Promise.all([
    withOtherContent(root, toRead, ({ isStamped }) => isStamped, host.signal),
    compareAttributes(
      host,
      root,
      [...matches.values()].filter(({ isStamped }) => !isStamped),
    ),
  ]);
  const wrong = new Set([
    ...wrongContent,
    ...wrongAttributes,
    ...findWronglyLinked(matches, image.linkedInodes),
  ]);
  // The names of one inode are all wrong if one is, but the scrub may have read only one.
  const rotten = wrongContent.filter(({ isStamped }) => isStamped);
  const rottenInodes = new Set(rotten.map(({ ino }) => ino));
  for (const [branch, match] of matches) {
    if (branch !== image.root && (wrong.has(match) || rottenInodes.has(match.ino))) {
      absent.add(branch);
      surplus.push(match.path);
    }
  }
  return {
    matches,
    absent,
    surplus,
    rotten: rotten.map(({ path }) => path),
    unscrubbed,
    scrubPosition: scrub.nextPosition,
  };
}

/** Compares all that `lstat`, `readlink` and the stamps show. `isSettled` says which matches need no further look. */
async function compareEntries(
  host: Host,
  root: string,
  tree: Branch,
  { stamps, spared }: SurveyOptions,
  isSettled: (match: Match) => boolean,
): Promise<Pick<Survey, "matches" | "absent" | "surplus">> {
  const matches = new Map<Branch, Match>();
  const absent = new Set<Branch>();
  const surplus: string[] = [];
  const pacer = new Pacer(host.signal);
  const folders: [string, Branch][] = [];
  const compare = (path: string, branch: Branch): void => {
    const match = matchOf(path, locate(root, path), branch.entry ?? IMPLIED_FOLDER, stamps);
    if (!match) {
      absent.add(branch);
      surplus.push(path);
    } else if (isSettled(match)) {
      stamps.confirm(match);
    } else {
      matches.set(branch, match);
      if (branch.children) {
        folders.push([path, branch]);
      }
    }
  };

  compare("/", tree);
  for (const [folder, { children = [] }] of folders) {
    const location = locate(root, folder);
    const names = new Set(reportingDamage(location, () => readdirSync(location, "latin1")));
    for (const [name, child] of children) {
      if (names.delete(name)) {
        compare(childPath(folder, name), child);
      } else {
        absent.add(child);
      }
    }
    for (const path of [...names].map((name) => childPath(folder, name))) {
      if (!spared.includes(path)) {
        surplus.push(path);
      }
    }
    await pacer.pause();
  }
  return { matches, absent, surplus };
}

function matchOf(path: string, location: Location, entry: IndexEntry, stamps: Stamps): Match | undefined {
  const stats = reportingDamage(location, () => lstatSync(location));
  const { inode, type } = entry;
  const hasOwnerAndMode =
    stats.uid === entry.uid &&
    stats.gid === entry.gid &&
    (type === "symlink" || (stats.mode & 0o7777) === entry.mode);
  const hasTime = !inode || Math.abs(stats.mtimeMs / 1000 - inode.mtime) < TIME_TOLERANCE_SECONDS;
  // A new owner or mode would change a capability or an ACL too.
  const isMendable = (type === "file" || type === "directory") && (!inode?.xattrs || path === "/");
  const stampedHash = inode && stamps.hashOf(stats);
  const isStamped = stampedHash !== undefined;
  const isAsStamped = inode && stampedHash === stampedHashOf(inode);
  const isSame =
    (!isStamped || isAsStamped) &&
    tarTypeOf(stats) === (inode?.type ?? "directory") &&
    (hasOwnerAndMode || isMendable) &&
    (type !== "file" || (stats.size === entry.size && inode?.hash !== undefined)) &&
    (type !== "symlink" || ignoring(DAMAGE, () => readlinkSync(location, "latin1")) === entry.target) &&
    (type !== "special" ||
      stats.isFIFO() ||
      splitDeviceNumber(BigInt(stats.rdev)).join() === `${inode?.major},${inode?.minor}`);
  const { ino, ctimeMs, nlink: links } = stats;
  return isSame ? { path, entry, ino, ctimeMs, links, hasOwnerAndMode, hasTime, isStamped } : undefined;
}

/** Undefined for a socket, which no image has. */
export function tarTypeOf(stats: Stats): EntryType | undefined {
  if (stats.isFile()) {
    return "file";
  }
  const types: [EntryType, boolean][] = [
    ["directory", stats.isDirectory()],
    ["symlink", stats.isSymbolicLink()],
    ["character", stats.isCharacterDevice()],
    ["block", stats.isBlockDevice()],
    ["fifo", stats.isFIFO()],
  ];
  return types.find(([, isOfType]) => isOfType)?.[0];
}

/** Returns those whose attributes are not the image's. */
async function compareAttributes(host: Host, root: string, matches: readonly Match[]): Promise<Match[]> {
  const having = new Set(
    await findWithAttributes(
      host,
      root,
      matches.map(({ path }) => path),
      "labels do not count",
    ),
  );
  const toCompare = matches.filter(({ path, entry }) => entry.inode?.xattrs || having.has(path));
  const found = await readAttributes(
    host,
    root,
    toCompare.map(({ path }) => path),
  );
  return toCompare.filter(({ path, entry }) => {
    const attributes = found.get(path);
    return !attributes || !areSameAttributes(entry.inode?.xattrs, attributes);
  });
}

/** Of the names of one file, those stay that share an inode with the first, and that inode with no other name. */
function findWronglyLinked(matches: ReadonlyMap<Branch, Match>, linkedInodes: ReadonlySet<Inode>): Match[] {
  const namesByInode = new Map<Inode, Match[]>();
  for (const match of matches.values()) {
    const { inode, type } = match.entry;
    if (inode && type !== "directory" && (match.links > 1 || linkedInodes.has(inode))) {
      const names = namesByInode.get(inode) ?? [];
      names.push(match);
      namesByInode.set(inode, names);
    }
  }
  return [...namesByInode.values()].flatMap((names) => {
    const others = names.filter(({ ino }) => ino !== names[0]?.ino);
    return names.length - others.length === names[0]?.links ? others : names;
  });
}

// The index of a tar archive, or of an OCI image's layers. Those are read once, as a stream, so the files that checks
// will read are picked by their paths and kept in memory.

import { posix } from "node:path";
import { isAscii, toByteString } from "../../archive/tar/entry.ts";
import { resolveScoped } from "../../core/paths.ts";
import { KiB, MiB } from "../../core/sizes.ts";
import type { ImageContents, KeepsContent } from "../tree/contents.ts";
import { keepsLikelyFiles, type Scan } from "../tree/query.ts";
import { ImageIndex, type IndexEntry } from "./image-index.ts";
import { type EntryView, MAX_READ_BYTES } from "./system-files.ts";

/** The most that is kept of one image. Past it, further files are not readable, and the checks that need them pass. */
const MAX_KEPT_BYTES = 64 * MiB;
/** A settings file is small, and /etc may hold anything. */
const MAX_SETTINGS_BYTES = 256 * KiB;

const SETTINGS = /^\/(usr\/)?etc\/|^\/usr\/(lib\/os-release|share\/abroot\/abroot\.json)$/;
/** The shells, whose header tells the architecture, and the list of locales. */
const ALWAYS_READ = /\/bin\/(sh|dash|bash|busybox)$|\/i18n\/SUPPORTED$/;

/** Picks the files whose content an index keeps: the settings in /etc, and those that `alsoKeeps` picks. */
export function contentFilter(alsoKeeps: (path: string) => boolean = () => false): KeepsContent {
  let keptBytes = 0;
  return (path, size) => {
    const isWanted =
      alsoKeeps(path) || ALWAYS_READ.test(path) || (SETTINGS.test(path) && size <= MAX_SETTINGS_BYTES);
    if (!isWanted || size > MAX_READ_BYTES || keptBytes + size > MAX_KEPT_BYTES) {
      return false;
    }
    keptBytes += size;
    return true;
  };
}

/** A tar's names are byte strings, and everything above the sources takes text. */
function toText(name: string): string {
  return isAscii(name) ? name : Buffer.from(name, "latin1").toString();
}

function withTextTarget(entry: IndexEntry): IndexEntry {
  return entry.target === undefined ? entry : { ...entry, target: toText(entry.target) };
}

export function indexOf(contents: ImageContents): ImageIndex {
  const entries = new Map<string, IndexEntry>();
  for (const [path, entry] of contents.entries()) {
    entries.set(toText(path), withTextTarget(entry));
  }
  return new ImageIndex(
    entries,
    (path) => contents.read(toByteString(path)),
    () => contents.forgetContent(),
  );
}

/** For a check that looks at a few paths. Unlike an index, it copies nothing. */
export function viewOfContents(contents: ImageContents): EntryView {
  const entryAt = (path: string | undefined): IndexEntry | undefined => {
    const entry = path === undefined ? undefined : contents.entryAt(toByteString(path));
    return entry && withTextTarget(entry);
  };
  const realPath = (path: string): string | undefined => resolveScoped(path, (link) => entryAt(link)?.target);
  return {
    realPath,
    has: (path) => entryAt(realPath(path)) !== undefined,
    list: (folder) => (realPath(folder) ? contents.list(toByteString(folder)).map(toText) : []),
    info(path) {
      const folder = realPath(posix.dirname(path));
      return entryAt(folder && posix.join(folder, posix.basename(path)));
    },
  };
}

/** For a reader, whose files may be as large as a package database is. */
export async function indexByScanning(scan: Scan, mayHoldContent: KeepsContent): Promise<ImageIndex> {
  const keepsSettings = contentFilter();
  const keepsLarge = keepsLikelyFiles({ mayHoldContent });
  return indexOf(await scan((path, size) => keepsLarge(path, size) || keepsSettings(path, size)));
}

// Makes a root equal to a fresh unpack of an image, whatever it holds, by writing only what differs.

import { closeSync, lstatSync, openSync, readdirSync, renameSync, rmdirSync, unlinkSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { showName, type TarEntry } from "../../archive/tar/entry.ts";
import { childPath } from "../../core/paths.ts";
import type { Host } from "../../system/exec/host.ts";
import { LONG_TIMEOUT_SECONDS } from "../../system/exec/run.ts";
import { checkNothingMountedIn } from "../../system/files/trees.ts";
import { writeFailure } from "../../system/files/write-errors.ts";
import {
  type Stamp,
  type Stamps,
  StampWriter,
  stampedHashOf,
  TICK_MS,
  unsavedStamps,
} from "../index/stamps.ts";
import { allocatedBytes } from "../mounted/tree.ts";
import type { Destination } from "../source.ts";
import * as disk from "../tree/disk-writes.ts";
import { writeFile } from "../tree/file-writer.ts";
import { type Location, Roots } from "../tree/roots.ts";
import { needsTar, writeSpecialEntries } from "../tree/special-entries.ts";
import { type Changes, changesAfter, tarEntryOf } from "./changes.ts";
import { reportingDamage } from "./damage.ts";
import type { FileSink, Finder, IndexedImage } from "./indexed-image.ts";
import { Pacer } from "./pacer.ts";
import type { Placed } from "./placed.ts";
import { type SurveyOptions, surveyRoot } from "./survey.ts";

export interface UpdateOptions extends SurveyOptions {
  readonly finders: readonly Finder[];
}

/** What the survey leaves for the root's next stamps. */
interface Stamping {
  readonly earlier: Stamps;
  readonly scrubPosition: number;
}

export class RootUpdate {
  readonly #host: Host;
  readonly #roots: Roots;
  readonly #pacer: Pacer;
  readonly #changes: Changes;
  readonly #sendFiles: (sink: FileSink) => Promise<void>;
  readonly #stamping: Stamping;

  /** Changes nothing. */
  static async plan(
    host: Host,
    image: IndexedImage,
    root: string,
    options: UpdateOptions,
  ): Promise<RootUpdate> {
    checkNothingMountedIn(root);
    const survey = await surveyRoot(host, root, image.contents, options);
    const [rotten] = survey.rotten;
    if (rotten !== undefined) {
      host.warn(
        `the disk has damaged ${survey.rotten.length} of the other root's files, such as ${showName(rotten)}; they are written again`,
      );
    }
    const changes = changesAfter(survey, image.contents.root);
    const sendFiles = await image.findFiles(changes.creations.filter(isFile), options.finders);
    return new RootUpdate(host, root, changes, sendFiles, {
      earlier: options.stamps,
      scrubPosition: survey.scrubPosition,
    });
  }

  private constructor(
    host: Host,
    root: string,
    changes: Changes,
    sendFiles: (sink: FileSink) => Promise<void>,
    stamping: Stamping,
  ) {
    this.#host = host;
    this.#roots = new Roots({ root, mountpoints: [] });
    this.#pacer = new Pacer(host.signal);
    this.#changes = changes;
    this.#sendFiles = sendFiles;
    this.#stamping = stamping;
  }

  get unscrubbed(): readonly Placed[] {
    return this.#changes.unscrubbed;
  }

  /** The first half. Returns about how many bytes it has freed. */
  async removeSurplus(): Promise<number> {
    let bytes = 0;
    const remove = async (path: string): Promise<void> => {
      const location = this.#roots.locate(path);
      const stats = reportingDamage(location, () => lstatSync(location));
      const names = stats.isDirectory()
        ? reportingDamage(location, () => readdirSync(location, "latin1"))
        : [];
      for (const name of names) {
        await remove(childPath(path, name));
      }
      (stats.isDirectory() ? rmdirSync : unlinkSync)(location);
      bytes += stats.nlink === 1 ? allocatedBytes(stats) : 0;
      await this.#pacer.pause();
    };
    for (const path of this.#changes.removals) {
      await remove(path).catch((error: unknown) => {
        throw writeFailure(this.#roots.locate(path).toString(), error);
      });
    }
    return bytes;
  }

  /** The second half. */
  async writeMissing(onProgress: Destination["onProgress"]): Promise<void> {
    const { staying, creations, links } = this.#changes;
    for (const placed of creations.filter((creation) => !isFile(creation))) {
      this.#roots.forEachRoot(placed.path, (location) => create(location, tarEntryOf(placed)));
      await this.#pacer.pause();
    }
    await this.#writeFiles(onProgress);
    for (const { path, original } of links) {
      this.#roots.forEachRoot(path, (location) =>
        disk.createHardLink(location, this.#roots.locate(original)),
      );
    }

    // The top folder cannot be made anew, so its attributes are set each time.
    const top = staying.filter(({ path }) => path === "/");
    const written = [...top, ...creations, ...links.filter(({ isOfNewFile }) => isOfNewFile)];
    await writeSpecialEntries(this.#host, this.#roots, written.map(tarEntryOf).filter(needsTar).reverse());
    this.#setMetadata();
  }

  /**
   * Call right after `writeMissing`. Returns the function that puts the stamps in `path`, which must wait until the
   * root is synced: else a power cut could leave stamps for data that never reached the disk.
   */
  async takeStamps(path: string): Promise<() => void> {
    const { staying, creations, touchedFolders } = this.#changes;
    const stamps = new StampWriter(unsavedStamps(path), this.#stamping.scrubPosition);
    const add = (file: Placed, known?: Stamp): void => {
      const hash = file.entry.inode && stampedHashOf(file.entry.inode);
      // The top folder may have attributes that the image lacks.
      if (hash && file.path !== "/") {
        stamps.add(known ?? lstatSync(this.#roots.locate(file.path)), hash);
      }
    };
    try {
      stamps.addConfirmed(this.#stamping.earlier);
      for (const match of staying) {
        const isUntouched = match.hasOwnerAndMode && match.hasTime && !touchedFolders.has(match.path);
        add(match, isUntouched ? match : undefined);
      }
      for (const creation of creations) {
        add(creation);
      }
      stamps.flush();
    } finally {
      stamps.close();
    }
    await sleep(TICK_MS);
    return () => renameSync(unsavedStamps(path), path);
  }

  async #writeFiles(onProgress: Destination["onProgress"]): Promise<void> {
    const total = this.#changes.creations.reduce((sum, { entry }) => sum + entry.size, 0);
    let done = 0;
    const report = (file: Placed): Promise<void> => {
      done += file.entry.size;
      onProgress(done, total);
      return this.#pacer.pause();
    };
    await this.#sendFiles({
      write: async (file, source, segments) => {
        const entry = tarEntryOf(file);
        await writeFile(this.#roots, file.path, segments ? { ...entry, segments } : entry, source);
        await report(file);
      },
      copySparse: async (file, from) => {
        await copySparse(this.#host, from, this.#roots.locate(file.path), tarEntryOf(file));
        await report(file);
      },
    });
  }

  #setMetadata(): void {
    const { staying, creations, touchedFolders } = this.#changes;
    const setTime = ({ path, entry: { inode } }: Placed): void => {
      if (inode) {
        this.#roots.forEachRoot(path, (location) => disk.setTime(location, inode.mtime));
      }
    };
    for (const match of staying) {
      // An image that has no entry for its root leaves that as it is.
      if (!match.hasOwnerAndMode && (match.path !== "/" || match.entry.inode)) {
        this.#roots.forEachRoot(match.path, (location) => disk.setOwnerAndMode(location, tarEntryOf(match)));
      }
      if (!match.hasTime || touchedFolders.has(match.path)) {
        setTime(match);
      }
    }
    for (const folder of creations.filter(({ entry }) => entry.type === "directory")) {
      setTime(folder);
    }
  }
}

function isFile({ entry }: Placed): boolean {
  return entry.type === "file";
}

/** Makes anything but a regular file. A device node or FIFO is an empty file until tar replaces it. */
function create(location: Location, entry: TarEntry): void {
  if (entry.type === "directory") {
    disk.createDirectory(location);
    disk.setOwnerAndMode(location, entry);
  } else if (entry.type === "symlink") {
    disk.createSymlink(location, Buffer.from(entry.linkTarget, "latin1"), entry);
  } else {
    closeSync(disk.createFile(location, entry));
  }
}

/** Node cannot find a file's holes. The files are passed open, since an argument must be valid UTF-8. */
async function copySparse(host: Host, from: Location, to: Location, entry: TarEntry): Promise<void> {
  const input = openSync(from, "r");
  const output = disk.createFile(to, entry);
  try {
    const paths = [input, output].map((fd) => `/proc/${process.pid}/fd/${fd}`);
    await host.run(["cp", "--sparse=always", ...paths], { seconds: LONG_TIMEOUT_SECONDS });
    disk.finishFile(output, entry);
  } finally {
    closeSync(input);
    closeSync(output);
  }
}

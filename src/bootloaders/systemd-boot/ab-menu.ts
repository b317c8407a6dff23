// The A/B menu of systemd-boot. Each state has entries of its own, and the loader prefers those of the latest. A state
// counts once its default root's entry is whole, so the appearance of that one small file switches both.

import { closeSync, openSync, writeFileSync } from "node:fs";
import { InstallerError, ignoring } from "../../core/errors.ts";
import { KiB } from "../../core/sizes.ts";
import type { Host } from "../../system/exec/host.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { syncFilesystem } from "../../system/files/trees.ts";
import { type AbMenu, otherSlot, type Slot } from "../bootloader.ts";
import { AB_FOLDER, type AbEntry, AFTER_TRIAL, entryPath, lastLineOf, listAbEntries } from "./ab-entries.ts";
import { ENTRIES } from "./kernel-files.ts";
import { readRootEntry } from "./root-entry.ts";
import { COPIES, readCopies, type StateCopy, writeCopy } from "./state-copies.ts";

/** Holds room for the entries of a rollback, on a volume that something else has filled. */
const RESERVE_PATH = `${AB_FOLDER}/reserve`;
const RESERVE_BYTES = 256 * KiB;

export function hasAbMenu(boot: RootFiles): boolean {
  return COPIES.some((path) => boot.exists(path));
}

function wholeEntries(boot: RootFiles): AbEntry[] {
  const isWhole = ({ path, sequence }: AbEntry): boolean =>
    ignoring(["EIO"], () => boot.read(path))?.endsWith(`${lastLineOf(sequence)}\n`) ?? false;
  return listAbEntries(boot).filter(isWhole);
}

/** The firmware renames an entry to count an attempt, and a power cut may lose it then. Its state still counts. */
function copyInForce(boot: RootFiles): StateCopy | undefined {
  const copies = readCopies(boot);
  const entries = wholeEntries(boot);
  return copies.find(({ sequence }) => entries.some((entry) => entry.sequence === sequence)) ?? copies[0];
}

export function readMenu(boot: RootFiles): { state: string } {
  const copy = copyInForce(boot);
  if (!copy) {
    throw new InstallerError(
      "content",
      `both copies of the A/B state in ${AB_FOLDER} on the boot volume are damaged`,
    );
  }
  return { state: copy.state };
}

export function readTrialOutcome(boot: RootFiles, trial: string): string | undefined {
  const entries = wholeEntries(boot).filter((entry) => entry.trial === trial);
  if (entries.some(({ kind }) => kind === "good")) {
    return `good-${trial}`;
  }
  return entries.some(({ isTried }) => !isTried) ? undefined : `tried-${trial}`;
}

export async function writeMenu(host: Host, boot: RootFiles, menu: AbMenu): Promise<void> {
  const earlier = listAbEntries(boot);
  const sequence = 1 + Math.max(0, ...[...earlier, ...readCopies(boot)].map((found) => found.sequence));
  // Without a second root there is nothing to fall back to.
  const trial = menu.offered.length === 2 ? menu.trial : undefined;
  const other = otherSlot(menu.default);
  const defaultText = entryText(boot, menu, sequence, menu.default, trial);
  // An entry that is lost must not keep the default root from changing.
  const otherText =
    menu.offered.includes(other) && ignoring(["ENOENT"], () => entryText(boot, menu, sequence, other));
  // A sync of the whole volume writes the allocation table before the folders, and fsync does it after them.
  const sync = (): Promise<void> => syncFilesystem(host, boot.root);

  const path = copyInForce(boot)?.path === COPIES[0] ? COPIES[1] : COPIES[0];
  writeCopy(boot, { path, sequence, state: menu.state });
  boot.makeDirectory(ENTRIES);
  await sync();

  host.signal.throwIfAborted();
  await host.uninterrupted(async () => {
    await writeEntryFile(
      host,
      boot,
      entryPath(sequence, menu.default, trial ? "trial" : "next", trial),
      defaultText,
    );
    if (otherText) {
      await writeEntryFile(host, boot, entryPath(sequence, other, "other"), otherText);
    }
    await removeFiles(
      host,
      boot,
      earlier.map((entry) => entry.path),
    );
    if (!boot.exists(RESERVE_PATH)) {
      ignoring(["ENOSPC"], () => writeFileSync(boot.locate(RESERVE_PATH), Buffer.alloc(RESERVE_BYTES)));
    }
    await sync();
  });
}

async function writeEntryFile(host: Host, boot: RootFiles, path: string, text: string): Promise<void> {
  const write = (): boolean => {
    writeFileSync(boot.locate(path), text);
    return true;
  };
  if (!ignoring(["ENOSPC"], write)) {
    await removeFiles(
      host,
      boot,
      [RESERVE_PATH].filter((reserve) => boot.exists(reserve)),
    );
    write();
  }
  await syncFilesystem(host, boot.root);
}

/** A file's clusters are freed when it is closed. So no name is ever on the disk for clusters that are free there. */
async function removeFiles(host: Host, boot: RootFiles, paths: readonly string[]): Promise<void> {
  const held = paths.flatMap((path) => ignoring(["EIO"], () => openSync(boot.locate(path), "r")) ?? []);
  try {
    for (const path of paths) {
      boot.remove(path);
    }
    await syncFilesystem(host, boot.root);
  } finally {
    for (const fd of held) {
      closeSync(fd);
    }
  }
}

function entryText(boot: RootFiles, menu: AbMenu, sequence: number, slot: Slot, trial?: string): string {
  const { lines, options, trialOptions } = readRootEntry(boot, menu.folders[slot]);
  const isDefault = slot === menu.default;
  const optionLines = trial
    ? [`options abroot.trial=${trial} ${trialOptions}`, `${AFTER_TRIAL}options ${options}`]
    : [`options ${options}`];
  const text = [
    "# Each upgrade and rollback replaces this file.",
    `title ${isDefault ? "Current" : "Previous"} State (${slot.toUpperCase()})`,
    // The loader sorts by this key, and then by the version, highest first.
    `sort-key abroot-${isDefault ? 0 : 1}`,
    `version ${sequence}`,
    ...lines,
    ...(options === undefined ? [] : optionLines),
    lastLineOf(sequence),
  ];
  return `${text.join("\n")}\n`;
}

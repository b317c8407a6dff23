// The names of an A/B system's entries. systemd-boot counts the attempts to start an entry in its file's name.

import type { RootFiles } from "../../system/files/root-files.ts";
import type { Slot } from "../bootloader.ts";
import { ENTRIES } from "./kernel-files.ts";

/** On the boot volume: the copies of the state, and a folder for each root. */
export const AB_FOLDER = "/abroot";
/** For `default` in loader.conf. Of these entries the loader takes the first that has not failed. */
export const AB_PATTERN = "abroot-*";

/** `next` is the default root's entry, and `trial` the same with one attempt, until `good` replaces it. */
export type EntryKind = "next" | "trial" | "good" | "other";

export interface AbEntry {
  readonly path: string;
  /** That of the state which it belongs to. */
  readonly sequence: number;
  readonly kind: EntryKind;
  readonly trial?: string;
  /** Whether the loader has started it. */
  readonly isTried: boolean;
}

const ENTRY_NAME = /^abroot-(\d+)-[ab]-(next|trial|good|other)(?:-([0-9a-f]+))?(?:\+(\d+)(?:-\d+)?)?\.conf$/;

export function entryPath(sequence: number, slot: Slot, kind: EntryKind, trial?: string): string {
  return `${ENTRIES}/abroot-${sequence}-${slot}-${kind}${trial ? `-${trial}+1` : ""}.conf`;
}

export function listAbEntries(boot: RootFiles): AbEntry[] {
  return boot.list(ENTRIES).flatMap((name) => {
    const [, sequence, kind, trial, triesLeft] = ENTRY_NAME.exec(name) ?? [];
    const entry = {
      path: `${ENTRIES}/${name}`,
      sequence: Number(sequence),
      trial,
      isTried: triesLeft === "0",
    };
    return kind ? { ...entry, kind: kind as EntryKind } : [];
  });
}

/** The last line of each entry. A power cut may leave a file that is empty, or has the bytes of an earlier one. */
export const lastLineOf = (sequence: number): string => `# end of an entry of state ${sequence}`;

/** Starts the line that takes the place of `options` once a trial has passed. */
export const AFTER_TRIAL = "# after the trial: ";

/** For the init script. The entry is copied and then removed, since a rename on FAT can lose both names. */
export const INIT_FUNCTIONS = String.raw`
loader_has_menu() { [ -d "$1${AB_FOLDER}" ]; }
loader_has_trial() { ls "$1${ENTRIES}" | grep -q '^abroot-.*-trial-'; }

# A unified kernel image has the same arguments on every boot, so the loader is asked which entry it counted.
loader_trial() {
  variables=/sys/firmware/efi/efivars
  is_mounted $variables || { modprobe -q efivarfs; mount -t efivarfs efivarfs $variables; } 2>/dev/null
  cat $variables/LoaderBootCountPath-* 2>/dev/null | tr -d '\0' | LC_ALL=C sed -n 's/.*abroot-.*-trial-\([0-9a-f]*\)+.*/\1/p'
}

loader_note_healthy() {
  for counted in "$1${ENTRIES}"/abroot-*-trial-"$2"+*.conf; do
    [ -e "$counted" ] || continue
    good=$(echo "$counted" | sed 's/-trial-\([0-9a-f]*\)+.*/-good-\1.conf/')
    sed '/^options /d; s/^${AFTER_TRIAL}//' "$counted" >"$good" && sync -f "$good" || return
    rm "$counted" && sync -f "$good" || return
  done
}
`;

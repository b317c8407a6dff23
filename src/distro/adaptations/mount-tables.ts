// The installer writes fstab and crypttab anew. The image's lines stay if they need none of the builder's devices.

import { unescapeField } from "../../system/mount/mounts.ts";
import type { Adaptation, ImageWarning, Situation } from "./adaptation.ts";
import { isSetting, linesOf, recipeRuns, someOf } from "./reading.ts";

export const FSTAB = "/etc/fstab";
export const CRYPTTAB = "/etc/crypttab";

const DEVICE = /^(\/dev\/(?!shm\b)|"?(UUID|LABEL|PARTUUID|PARTLABEL|ID)=)/;

export interface TableLine {
  readonly text: string;
  /** What it provides: a mountpoint, a swap space, or the name of an encrypted volume. */
  readonly subject: string;
  readonly source: string;
}

/** `dropped` leaves out what the recipe provides in another way. */
interface SortedLines {
  readonly kept: TableLine[];
  readonly dropped: TableLine[];
}

function fieldsOf(line: string): string[] {
  return line.trim().split(/\s+/).map(unescapeField);
}

export function parseFstab(lines: readonly string[]): TableLine[] {
  return lines.filter(isSetting).map((text) => {
    const [source = "", target = "", type] = fieldsOf(text);
    return { text, source, subject: type === "swap" ? source : target.replace(/(?<=.)\/$/, "") };
  });
}

export function sortFstab(lines: readonly string[], situation: Situation): SortedLines {
  const isProvided = ({ subject }: TableLine): boolean =>
    ["/", ...situation.mountpoints].includes(subject) || recipeRuns(situation, ["fstab"], subject);
  const candidates = parseFstab(lines).filter((line) => !isProvided(line));
  // A swap file that was unpacked may have holes, which swapon refuses.
  const needsDevice = ({ source, text }: TableLine): boolean =>
    DEVICE.test(source) || fieldsOf(text)[2] === "swap";
  const lostFolders = new Set(candidates.filter(needsDevice).map(({ subject }) => subject));
  // Such as a bind mount of a folder on a disk that is dropped.
  const isOnLostFolder = ({ source }: TableLine): boolean =>
    source
      .split("/")
      .some((_, index, names) => index > 0 && lostFolders.has(names.slice(0, index + 1).join("/")));
  return sorted(candidates, (line) => needsDevice(line) || isOnLostFolder(line));
}

export function sortCrypttab(lines: readonly string[]): SortedLines {
  const entries = lines.filter(isSetting).map((text) => {
    const [subject = "", source = ""] = fieldsOf(text);
    return { text, subject, source };
  });
  return sorted(entries, ({ source }) => DEVICE.test(source));
}

function sorted(lines: readonly TableLine[], isDropped: (line: TableLine) => boolean): SortedLines {
  return { kept: lines.filter((line) => !isDropped(line)), dropped: lines.filter(isDropped) };
}

export const mountTables: Adaptation = {
  name: "mount-tables",
  async examine(image, situation) {
    const tables = [
      [FSTAB, sortFstab(await linesOf(image, FSTAB), situation)],
      [CRYPTTAB, sortCrypttab(await linesOf(image, CRYPTTAB))],
    ] as const;
    // A line's other fields may hold a password.
    const subjectsOf = (lines: readonly TableLine[]): string => someOf(lines.map(({ subject }) => subject));
    const keeps: string[] = [];
    const warnings: ImageWarning[] = [];
    for (const [path, { kept, dropped }] of tables) {
      if (kept.length > 0) {
        keeps.push(`what ${path} says of ${subjectsOf(kept)}`);
      }
      if (dropped.length > 0) {
        warnings.push({
          message: `what the image's ${path} says of ${subjectsOf(dropped)} is dropped, since it needs the builder's disks or swap`,
          cure: "add a mountpoint or a step for what this machine needs",
        });
      }
    }
    return { keeps, warnings };
  },
};

// The disks to which Debian's GRUB packages write at each of their upgrades. On this machine the builder's /dev/sda
// may be another system's disk.

import type { SystemFiles } from "../../sources/index/system-files.ts";
import type { Findings, Situation } from "./adaptation.ts";
import { linesOf, recipeMentions, recipeRuns, someOf } from "./reading.ts";

export const DEBCONF_ANSWERS = "/var/cache/debconf/config.dat";
const QUESTION = /^Name: (grub-(?:pc|efi))\/install_devices(?:_disks_changed)?$/;

export async function examineLoaderDisks(image: SystemFiles, situation: Situation): Promise<Findings> {
  if (recipeMentions(situation, "/install_devices")) {
    return {};
  }
  const isOwn = (disk: string): boolean => recipeRuns(situation, ["grub-install"], disk);
  const staleIn = (lines: readonly string[]): Answer[] =>
    answersIn(lines).filter(({ disks }) => !disks.every(isOwn));
  const stale = staleIn(await linesOf(image, DEBCONF_ANSWERS));
  if (stale.length === 0) {
    return {};
  }

  const change = (lines: string[]): string[] => {
    const dropped = new Set(staleIn(lines).flatMap(({ lineIndexes }) => lineIndexes));
    return lines.filter((_, index) => !dropped.has(index));
  };
  const questions = [...new Set(stale.map(({ owner }) => `${owner}/install_devices`))];
  const warning = {
    message: `the builder's disks in ${someOf(questions)} are forgotten, so an upgrade of GRUB will ask for this machine's`,
    cure: "for unattended upgrades, answer with debconf-set-selections in a step",
  };
  return {
    edits: [{ kind: "lines", path: DEBCONF_ANSWERS, purpose: "name no disk of the builder's", change }],
    warnings: [warning],
  };
}

interface Answer {
  readonly owner: string;
  readonly disks: string[];
  /** Of its value, and of the flag that keeps debconf from asking again. */
  readonly lineIndexes: number[];
}

function answersIn(lines: readonly string[]): Answer[] {
  const answers: Answer[] = [];
  let answer: Answer | undefined;
  for (const [index, line] of lines.entries()) {
    if (line.startsWith("Name: ")) {
      const owner = QUESTION.exec(line)?.[1];
      answer = owner ? { owner, disks: [], lineIndexes: [] } : undefined;
      answers.push(...(answer ? [answer] : []));
    } else if (/^(Value|Flags): /.test(line)) {
      answer?.lineIndexes.push(index);
      answer?.disks.push(...(line.match(/\/dev\/[^\s,]+/g) ?? []));
    }
  }
  return answers;
}

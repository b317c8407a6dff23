// Finds the adaptations that apply to an image. It changes nothing, and needs no root.

import type { SystemFiles } from "../../sources/index/system-files.ts";
import type { Findings, ImageWarning, Situation } from "./adaptation.ts";
import { editedView } from "./edited-view.ts";
import { describeEdit } from "./edits.ts";
import { ADAPTATIONS, type AdaptSetting, isTurnedOn } from "./registry.ts";

/** For an image by itself, with no recipe and no machine in view. */
export const ANY_MACHINE: Situation = { mountpoints: [], commands: [], isForThisMachine: () => false };

export interface AppliedAdaptation extends Findings {
  readonly name: string;
  /** What it does, for people. */
  readonly changes: readonly string[];
}

export interface Examination {
  readonly adaptations: readonly AppliedAdaptation[];
  readonly warnings: readonly (ImageWarning & { readonly adaptation: string })[];
  /** The image with the adaptations' edits, as the steps and the boot loader will find it. */
  readonly adapted: SystemFiles;
}

/** The index of an archive must have kept the files that `isReadByAdaptations` picks. */
export async function examineImage(
  image: SystemFiles,
  adapt: AdaptSetting = true,
  situation = ANY_MACHINE,
): Promise<Examination> {
  const adaptations: AppliedAdaptation[] = [];
  const warnings: Examination["warnings"][number][] = [];
  let adapted = withCachedReads(image);
  for (const adaptation of ADAPTATIONS.filter((candidate) => isTurnedOn(candidate, adapt))) {
    const { name } = adaptation;
    const findings = await adaptation.examine(adapted, situation);
    const changes = changesOf(findings).map(printable);
    if (changes.length > 0) {
      adaptations.push({ ...findings, name, changes });
    }
    for (const { message, cure } of findings.warnings ?? []) {
      warnings.push({ adaptation: name, message: printable(message), cure });
    }
    adapted = editedView(adapted, findings.edits ?? []);
  }
  const isEdited = adaptations.some(({ edits = [] }) => edits.length > 0);
  return { adaptations, warnings, adapted: isEdited ? adapted : image };
}

export function warningTexts({ warnings }: Examination): string[] {
  return warnings.map(({ adaptation, message, cure }) => `${message}; ${cure} (${adaptation})`);
}

function changesOf({ edits = [], keeps = [], ownFiles, lastStep }: Findings): string[] {
  const tasks = [ownFiles, lastStep].flatMap((task) => task?.title ?? []);
  return [...edits.map(describeEdit), ...keeps.map((kept) => `keep ${kept}`), ...tasks];
}

/** A name in an image may hold a terminal's escape sequences. */
function printable(text: string): string {
  return text.replace(/\p{Cc}/gu, "?");
}

/** Several adaptations read the same settings, and reading from a squashfs starts a process. */
function withCachedReads(image: SystemFiles): SystemFiles {
  const maxCachedBytes = 16_384;
  const texts = new Map<string, ReturnType<SystemFiles["read"]>>();
  return {
    has: (path) => image.has(path),
    hasCommand: (name) => image.hasCommand(name),
    nonFolderOn: (path) => image.nonFolderOn(path),
    list: (directory) => image.list(directory),
    info: (path) => image.info(path),
    realPath: (path) => image.realPath(path),
    read(path) {
      const info = image.info(path);
      if (info?.type !== "file" || info.size > maxCachedBytes) {
        return image.read(path);
      }
      const text = texts.get(path) ?? image.read(path);
      texts.set(path, text);
      return text;
    },
  };
}

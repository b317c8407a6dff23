// What adaptations share for finding and reading an image's files, and for recognising a recipe's commands.

import { posix } from "node:path";
import { InstallerError } from "../../core/errors.ts";
import { listOf } from "../../core/suggest.ts";
import type { SystemFiles } from "../../sources/index/system-files.ts";
import type { FilePattern, Situation } from "./adaptation.ts";
import type { Edit } from "./edits.ts";

/** Reading a file of a squashfs starts a process, and the plan lists each edit. */
const MAX_FILES_IN_FOLDER = 1000;
const MAX_NAMED = 10;

/** Follows symlinks. */
export function isFile(image: SystemFiles, path: string): boolean {
  const real = image.realPath(path);
  return real !== undefined && image.info(real)?.type === "file";
}

/** Those of the paths that are files or symlinks. */
export function present(image: SystemFiles, paths: readonly string[]): string[] {
  return paths.filter((path) => ["file", "symlink"].includes(image.info(path)?.type ?? ""));
}

export function pathsMatching(system: Pick<SystemFiles, "list">, patterns: readonly FilePattern[]): string[] {
  return patterns.flatMap(({ folder, name }) => {
    const names = system.list(folder).filter((candidate) => name.test(candidate));
    if (names.length > MAX_FILES_IN_FOLDER) {
      throw new InstallerError(
        "content",
        `${folder} in the image has ${names.length} files to examine, and the limit is ${MAX_FILES_IN_FOLDER}`,
        { hint: 'remove some, or set "adapt" to false' },
      );
    }
    return names.sort().map((found) => posix.join(folder, found));
  });
}

/** The files and symlinks in a folder. */
export function filesIn(image: SystemFiles, folder: string, name = /./): string[] {
  return present(image, pathsMatching(image, [{ folder, name }]));
}

export function splitLines(text: string | undefined): string[] {
  return text ? text.replace(/\n$/, "").split("\n") : [];
}

export async function linesOf(image: SystemFiles, path: string): Promise<string[]> {
  return splitLines(await image.read(path));
}

export function isSetting(line: string): boolean {
  return !/^\s*(#|$)/.test(line);
}

export async function filesWithLine(
  image: SystemFiles,
  paths: readonly string[],
  pattern: RegExp,
): Promise<string[]> {
  const found: string[] = [];
  for (const path of paths) {
    if ((await linesOf(image, path)).some((line) => isSetting(line) && pattern.test(line))) {
      found.push(path);
    }
  }
  return found;
}

/** The last value that a file of shell assignments gives a variable. */
export function assignedValue(lines: readonly string[], variable: string): string | undefined {
  const assignment = new RegExp(`^\\s*(?:export\\s+)?${variable}=["']?([^"'\\s#]*)`);
  return lines.flatMap((line) => assignment.exec(line)?.[1] ?? []).at(-1);
}

/** An edit for each of the files in which `rewrite` changes a line. It returns undefined to delete one. */
export async function lineEdits(
  image: SystemFiles,
  paths: readonly string[],
  purpose: string,
  rewrite: (line: string, path: string) => string | undefined,
): Promise<Edit[]> {
  const edits: Edit[] = [];
  for (const path of paths) {
    const rewritten = (line: string): string | undefined => (isSetting(line) ? rewrite(line, path) : line);
    if ((await linesOf(image, path)).some((line) => rewritten(line) !== line)) {
      edits.push({
        kind: "lines",
        path,
        purpose,
        change: (lines) => lines.flatMap((line) => rewritten(line) ?? []),
      });
    }
  }
  return edits;
}

export function wordsOf(text: string): string[] {
  return text.split(/[\s"'`;&|<>(),:=]+/);
}

/** Whether one of the recipe's commands has both one of these programs and this word. */
export function recipeRuns({ commands }: Situation, programs: readonly string[], word: string): boolean {
  return commands.some((command) => {
    const words = wordsOf(command);
    return words.includes(word) && words.some((other) => programs.includes(posix.basename(other)));
  });
}

export function recipeMentions({ commands }: Situation, text: string): boolean {
  return commands.some((command) => command.includes(text));
}

/** Leaves out the files that the recipe removes by itself, since its `rm` would fail on a missing one. */
export function notRemovedByRecipe(situation: Situation, paths: readonly string[]): string[] {
  return paths.filter((path) => !recipeRuns(situation, ["rm", "unlink", "mv"], path));
}

/** Names from an image, for a message. */
export function someOf(names: readonly string[]): string {
  const rest = names.length - MAX_NAMED;
  return listOf(rest > 0 ? [...names.slice(0, MAX_NAMED), `${rest} more`] : names, "and");
}

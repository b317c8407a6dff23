// Finds the repositories that are folders, in a package manager's settings.

import { statSync } from "node:fs";
import type { RootFiles } from "../../system/files/root-files.ts";

const FILE_URL = /\bfile:(?:\/\/)?(\/\S*)/g;

/**
 * The folders that the files at `paths` name. A path may be a folder of such files, and `pattern` captures a
 * repository's path. A path is cut off before its first variable, such as `$basearch`.
 */
export function foldersNamedIn(root: RootFiles, paths: readonly string[], pattern = FILE_URL): string[] {
  const entries = paths.flatMap((path) => [path, ...root.list(path).map((name) => `${path}/${name}`)]);
  const files = entries.filter((path) => root.exists(path) && statSync(root.locate(path)).isFile());
  const text = files.map((path) => root.read(path)).join("\n");
  const matches = [...text.replace(/#.*/g, "").matchAll(pattern)];
  const folders = matches.map(([, path = ""]) => path.replace(/\/[^/]*\$.*/, ""));
  return [...new Set(folders)].filter((folder) => folder !== "");
}

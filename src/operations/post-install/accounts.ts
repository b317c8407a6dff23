// Reads /etc/passwd and /etc/group. IDs stay text, as they are written there.

import type { RootFiles } from "../../system/files/root-files.ts";

export interface User {
  readonly name?: string;
  readonly uid?: string;
  readonly gid?: string;
  readonly home?: string;
}

export interface Group {
  readonly name?: string;
  readonly gid?: string;
}

/** `text` is undefined if the file is missing or cannot be known. A short line lacks its last members. */
export function parsePasswd(text: string | undefined): User[] {
  return rowsOf(text).map(([name, _password, uid, gid, _fullName, home]) => ({ name, uid, gid, home }));
}

export function findUser(files: RootFiles, name: string): User | undefined {
  return parsePasswd(files.read("/etc/passwd")).find((user) => user.name === name);
}

export function parseGroups(text: string | undefined): Group[] {
  return rowsOf(text).map(([name, _password, gid]) => ({ name, gid }));
}

function rowsOf(text: string | undefined): string[][] {
  return text?.split("\n").map((line) => line.split(":")) ?? [];
}

// Where podman and skopeo keep their settings, and how such a file is read.

import { existsSync, readdirSync, readFileSync, statSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { MAX_DOCUMENT_BYTES } from "../../core/documents.ts";
import { InstallerError, ignoring, reasonOf } from "../../core/errors.ts";
import { isWithin } from "../../core/paths.ts";
import { formatBytes } from "../../core/sizes.ts";

const ABSENT = ["ENOENT", "ENOTDIR"];

export const systemSetting = (name: string): string => `/etc/containers/${name}`;
export const userSetting = (name: string): string => join(homedir(), ".config/containers", name);

export function invalidSetting(file: string, why: string): InstallerError {
  return new InstallerError("recipe", `${file}: ${why}`);
}

/** Undefined only if there is no such file: one that cannot be read may hold a restriction. */
export function readSetting(path: string): Buffer | undefined {
  return reading(path, () => {
    const stats = statSync(path);
    // /dev/null is a common way to say that there are no settings.
    if (stats.isCharacterDevice()) {
      return Buffer.alloc(0);
    }
    if (stats.size > MAX_DOCUMENT_BYTES) {
      throw new Error(`it is larger than ${formatBytes(MAX_DOCUMENT_BYTES)}`);
    }
    return readFileSync(path);
  });
}

/** The paths in a folder that end in `suffix`, in the order of their names. Undefined if there is no such folder. */
export function settingsIn(folder: string, suffix: string): string[] | undefined {
  return reading(folder, () => readdirSync(folder, { withFileTypes: true }))
    ?.filter((entry) => entry.name.endsWith(suffix) && !entry.isDirectory())
    .map(({ name }) => join(folder, name))
    .sort();
}

function reading<T>(path: string, action: () => T): T | undefined {
  // A process that has dropped root's rights often keeps root's HOME, whose settings are then not its own.
  const isInOthersHome = isWithin(path, homedir()) && !existsSync(`${homedir()}/.`);
  try {
    return isInOthersHome ? undefined : ignoring(ABSENT, action);
  } catch (cause) {
    throw new InstallerError("machine", `cannot read ${path}: ${reasonOf(cause)}`, { cause });
  }
}

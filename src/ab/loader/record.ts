// What is known of the loader's updates across boots. The keys of these types are a stored format.

import type { LoaderVersions } from "../../bootloaders/updates.ts";
import { ignoring } from "../../core/errors.ts";
import { isObject, parseJsonObject, textOf } from "../../core/json.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { STATE } from "../state/paths.ts";

export const LOADER_RECORD = `${STATE}/bootloader.json`;
const VERSION = 1;

/** A loader that lies beside the installed one, and that the firmware is to start once. */
export interface LoaderTrial {
  readonly id: string;
  readonly versions: LoaderVersions;
  /** Set once it has started a healthy system, while it is copied over the installed one. */
  readonly hasPassed?: boolean;
  /** The `timestamp` of the last root that had failed when the trial began, to notice one that fails during it. */
  readonly fallback?: string;
  readonly isRepeat?: boolean;
}

export interface LoaderRecord {
  /** What the last root carried that left nothing to do. The init script starts no update for the same again. */
  readonly checked?: string;
  readonly trial?: LoaderTrial;
  /** The versions that failed their trial. */
  readonly failed?: string;
  /** For `status`: the last thing that an update did, or why it failed. */
  readonly result?: string;
}

/** As in `GRUB 2.12-9, shim 15.8`. */
export function describeVersions(versions: LoaderVersions): string {
  return Object.entries(versions)
    .map(([name, version]) => `${name} ${version}`)
    .join(", ");
}

/** What is damaged, or of a later version, counts as absent. A trial is then made anew. */
export function readLoaderRecord(system: RootFiles): LoaderRecord {
  const { version, checked, trial, failed, result } = parseJsonObject(
    ignoring(["EACCES"], () => system.read(LOADER_RECORD)) ?? "",
  );
  if (version !== VERSION) {
    return {};
  }
  const text = (value: unknown): string | undefined => (typeof value === "string" ? value : undefined);
  return {
    checked: text(checked),
    trial: isTrial(trial) ? trial : undefined,
    failed: text(failed),
    result: text(result),
  };
}

function isTrial(value: unknown): value is LoaderTrial {
  return (
    isObject(value) &&
    /^[0-9a-f]{8}$/.test(textOf(value.id)) &&
    isObject(value.versions) &&
    Object.values(value.versions).every((version) => typeof version === "string")
  );
}

export function updateLoaderRecord(system: RootFiles, changes: LoaderRecord): void {
  const record = { version: VERSION, ...readLoaderRecord(system), ...changes };
  system.write(LOADER_RECORD, `${JSON.stringify(record)}\n`);
}

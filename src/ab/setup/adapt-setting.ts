// Stores the recipe's `installation.adapt` in the system, so that upgrades leave out the same adaptations.

import { InstallerError } from "../../core/errors.ts";
import { parseJsonObject } from "../../core/json.ts";
import type { AdaptSetting } from "../../distro/adaptations/registry.ts";
import type { RootFiles } from "../../system/files/root-files.ts";

const PATH = "/etc/abroot/adapt.json";
const VERSION = 1;

export function writeAdaptSetting(files: RootFiles, adapt: AdaptSetting | undefined): void {
  if (adapt !== undefined) {
    files.write(PATH, `${JSON.stringify({ version: VERSION, adapt })}\n`);
  }
}

/** A name that this version does not know may be a later version's, and is no error. */
export function readAdaptSetting(files: RootFiles): AdaptSetting {
  const text = files.read(PATH);
  if (text === undefined) {
    return true;
  }
  const { version, adapt } = parseJsonObject(text);
  const isList = Array.isArray(adapt) && adapt.every((name) => typeof name === "string");
  if (version === VERSION && (typeof adapt === "boolean" || isList)) {
    return adapt;
  }
  throw new InstallerError("recipe", `${PATH} is damaged, or is of a later version`, {
    hint: `it takes {"version": ${VERSION}, "adapt": …}, with false or a list of names`,
  });
}

// What a feature needs of an image, so that one error can name all the packages to add.

import { InstallerError } from "../core/errors.ts";
import { listOf } from "../core/suggest.ts";
import type { EntryView } from "../sources/index/system-files.ts";
import { SYSTEM_PATH } from "../system/exec/tools.ts";

export interface Need {
  /** Completes "the image lacks". */
  readonly what: string;
  /** As Debian 13 names it. */
  readonly packageName: string;
  isIn(image: EntryView): boolean;
}

export function program(name: string, packageName: string): Need {
  const paths = SYSTEM_PATH.split(":").map((folder) => `${folder}/${name}`);
  return { what: name, packageName, isIn: (image) => paths.some((path) => image.has(path)) };
}

/** `purpose` completes "for". */
export function unmetNeeds(
  image: EntryView,
  needs: readonly Need[],
  purpose: string,
): InstallerError | undefined {
  const unmet = needs.filter((need) => !need.isIn(image));
  if (unmet.length === 0) {
    return undefined;
  }
  const packages = [...new Set(unmet.map(({ packageName }) => packageName))];
  const lacking = listOf(
    unmet.map(({ what }) => what),
    "and",
  );
  return new InstallerError("content", `for ${purpose}, the image lacks ${lacking}`, {
    hint: `add the ${packages.length > 1 ? "packages" : "package"} ${listOf(packages, "and")} to it`,
  });
}

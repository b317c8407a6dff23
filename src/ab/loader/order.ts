// Whether one loader is newer than another.

import type { LoaderVersions } from "../../bootloaders/updates.ts";
import { databaseOf } from "../../distro/packages/in-root.ts";
import type { RootFiles } from "../../system/files/root-files.ts";

/** `mixed` has one program newer, and another older or missing. `unknown` is for an installed loader without a version. */
export type Order = "newer" | "same" | "older" | "mixed" | "unknown";

/** How `offered` stands to `installed`, in the version order of the root's distribution. */
export function orderOf(root: RootFiles, offered: LoaderVersions, installed: LoaderVersions): Order {
  if (Object.keys(offered).some((name) => installed[name] === undefined)) {
    return "unknown";
  }
  const database = databaseOf(root);
  const signs = Object.entries(installed).map(([name, version]) => {
    const other = offered[name];
    return other === undefined ? -1 : Math.sign(database.compareVersions(other, version));
  });
  if (signs.includes(1)) {
    return signs.includes(-1) ? "mixed" : "newer";
  }
  return signs.includes(-1) ? "older" : "same";
}

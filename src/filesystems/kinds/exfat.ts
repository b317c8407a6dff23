import type { Filesystem } from "../filesystem.ts";

/** Recipes cannot make exFAT, but may mount one that exists. */
export const exfat: Filesystem = {
  type: "exfat",
  lacksUnixMetadata: true,
};

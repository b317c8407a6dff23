// The member `auto` of abroot.json. It is read apart from the rest, so that a mistake in it stops only the unattended
// upgrades.

import type { RootFiles } from "../../system/files/root-files.ts";
import { configFilesOf } from "../state/config.ts";
import type { AUTO_SCHEMA } from "../state/config-schema.ts";

export interface AutoSettings {
  readonly mode: (typeof AUTO_SCHEMA.properties.mode.enum)[number];
  /** When to look for an image, in the syntax of systemd.time(7). */
  readonly onCalendar: string;
  /** When a reboot may happen. Without it, at once. */
  readonly rebootOnCalendar?: string;
  /** Whether a metered link may be used. */
  readonly metered: boolean;
}

const DEFAULTS: AutoSettings = { mode: "off", onCalendar: "daily", metered: false };

/**
 * Each key comes from the administrator's file, else from the image's, else from the defaults. An unknown key is an
 * error: a misspelt window must not lead to a reboot at any time.
 */
export function readAutoSettings(files: RootFiles, adminText?: string): AutoSettings {
  return Object.assign({}, DEFAULTS, ...configFilesOf(files, adminText).map((file) => file.readAuto()));
}

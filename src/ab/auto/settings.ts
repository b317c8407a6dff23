// The member `auto` of abroot.json. It is read apart from the rest, so that a mistake in it stops only the unattended
// upgrades.

import { isObject } from "../../core/json.ts";
import { closestName, listOf } from "../../core/suggest.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { invalid, knownSpelling, parseObject } from "../state/config.ts";
import { ADMIN_CONFIG, IMAGE_CONFIG } from "../state/paths.ts";

const MODES = ["off", "download", "stage", "reboot"] as const;

export interface AutoSettings {
  readonly mode: (typeof MODES)[number];
  /** When to look for an image, in the syntax of systemd.time(7). */
  readonly onCalendar: string;
  /** When a reboot may happen. Without it, at once. */
  readonly rebootOnCalendar?: string;
  /** Whether a metered link may be used. */
  readonly metered: boolean;
}

const DEFAULTS: AutoSettings = { mode: "off", onCalendar: "daily", metered: false };

const CALENDAR = {
  expected: "a time in systemd's syntax",
  isValid: (value: unknown) =>
    typeof value === "string" && /^[\w *,./:~+-]+$/.test(value) && value.trim() !== "",
};
const RULES: Readonly<Record<keyof AutoSettings, { expected: string; isValid(value: unknown): boolean }>> = {
  mode: {
    expected: listOf(
      MODES.map((mode) => `"${mode}"`),
      "or",
    ),
    isValid: (value) => MODES.some((mode) => mode === value),
  },
  onCalendar: CALENDAR,
  rebootOnCalendar: CALENDAR,
  metered: { expected: "true or false", isValid: (value) => typeof value === "boolean" },
};
const KEYS = Object.keys(RULES) as (keyof AutoSettings)[];

/** Each key comes from the administrator's file, else from the image's, else from the defaults. */
export function readAutoSettings(files: RootFiles): AutoSettings {
  const given = [IMAGE_CONFIG, ADMIN_CONFIG].map((path) => parseAutoSettings(files.read(path) ?? "{}", path));
  return Object.assign({}, DEFAULTS, ...given);
}

/** An unknown key is an error: a misspelt window must not lead to a reboot at any time. */
export function parseAutoSettings(text: string, fileName: string): Partial<AutoSettings> {
  const auto =
    Object.entries(parseObject(text, fileName)).findLast(([key]) => knownSpelling(key, ["auto"]))?.[1] ?? {};
  if (!isObject(auto)) {
    throw invalid(fileName, '"auto" must be an object, such as {"mode": "stage"}');
  }
  const settings = Object.entries(auto).map(([given, value]) => {
    const key = knownSpelling(given, KEYS);
    if (!key) {
      const closest = closestName(given, KEYS);
      throw invalid(
        fileName,
        `"auto" has the unknown key "${given}"${closest ? `; did you mean "${closest}"?` : ""}`,
      );
    }
    if (!RULES[key].isValid(value)) {
      throw invalid(
        fileName,
        `"auto"."${given}" must be ${RULES[key].expected}, not ${JSON.stringify(value)}`,
      );
    }
    return [key, value];
  });
  return Object.fromEntries(settings);
}

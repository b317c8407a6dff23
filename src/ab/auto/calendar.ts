// Times in the syntax of systemd.time(7), which systemd-analyze works out.

import { InstallerError } from "../../core/errors.ts";
import type { Host } from "../../system/exec/host.ts";
import { hasTool } from "../../system/exec/tools.ts";
import type { AutoSettings } from "./settings.ts";

type CalendarKey = "onCalendar" | "rebootOnCalendar";

/** A reboot may happen for this long after each moment that `rebootOnCalendar` names. */
const WINDOW_MS = 15 * 60_000;
/** Outside UTC, each moment is followed by a line that has it in UTC. */
const MOMENT = /^(?!.* form: ).*: \w{3} (\d{4}-\d\d-\d\d) (\d\d:\d\d:\d\d) UTC$/gm;

/** Up to two moments after `afterMs` that a setting names, in milliseconds. Throws if systemd cannot read it. */
export async function nextMoments(
  host: Host,
  settings: Partial<AutoSettings>,
  key: CalendarKey,
  afterMs = Date.now(),
): Promise<number[]> {
  const calendar = settings[key];
  if (calendar === undefined) {
    return [];
  }
  const options = ["--iterations=2", `--base-time=@${Math.floor(afterMs / 1000)}`];
  const { status, stdout } = await host.run(["systemd-analyze", "calendar", ...options, "--", calendar], {
    accept: "all",
  });
  if (status !== 0) {
    throw new InstallerError(
      "recipe",
      `abroot.json: "auto"."${key}" is no time in systemd's syntax: ${JSON.stringify(calendar)}`,
      {
        hint: 'write it like "daily" or "Sun 03:00"; see systemd.time(7)',
      },
    );
  }
  return [...new Set([...stdout.matchAll(MOMENT)].map(([, date, time]) => Date.parse(`${date}T${time}Z`)))];
}

/** Without systemd there is no timer, so only a reboot's window needs the tool, and it then fails. */
export async function checkCalendars(host: Host, settings: Partial<AutoSettings>): Promise<void> {
  for (const key of hasTool("systemd-analyze") ? (["onCalendar", "rebootOnCalendar"] as const) : []) {
    await nextMoments(host, settings, key);
  }
}

export async function isInRebootWindow(host: Host, settings: AutoSettings): Promise<boolean> {
  const now = Date.now();
  const [moment = Number.POSITIVE_INFINITY] = await nextMoments(
    host,
    settings,
    "rebootOnCalendar",
    now - WINDOW_MS,
  );
  return settings.rebootOnCalendar === undefined || moment <= now;
}

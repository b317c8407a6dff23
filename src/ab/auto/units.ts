// The systemd units of unattended upgrades. No timer is enabled: after each healthy boot, and each change of
// abroot.json, `installer settle --timers` starts those that `auto` asks for.

import { rmSync } from "node:fs";
import type { Host } from "../../system/exec/host.ts";
import { RootFiles } from "../../system/files/root-files.ts";
import { pathOfMarker } from "../state/markers.ts";
import { ADMIN_CONFIG, INIT } from "../state/paths.ts";
import { checkCalendars, nextMoments } from "./calendar.ts";
import { readAutoSettings } from "./settings.ts";

const UPGRADE_TIMER = "abroot-upgrade.timer";
const REBOOT_TIMER = "abroot-reboot.timer";
const MAX_JITTER_SECONDS = 3600;
/** Both timers may fire at once. The second run then waits, where the installer's own lock would fail it. */
const RUN_AUTO = "flock --close /run/abroot/auto.lock installer upgrade --auto";

/** By their names. */
export const AUTO_UNITS: Readonly<Record<string, string>> = {
  "abroot-timers.service": `[Unit]
Description=Start the timers of unattended A/B upgrades
After=multi-user.target abroot-healthy.service
ConditionPathExists=/run/abroot/booted

[Service]
Type=oneshot
ExecStart=${INIT} timers
`,
  "abroot-timers.path": `[Unit]
Description=Watch the settings of unattended A/B upgrades
ConditionPathExists=/run/abroot/booted

[Path]
PathChanged=${ADMIN_CONFIG}
`,
  [UPGRADE_TIMER]: `[Unit]
Description=Look for a new A/B image

[Timer]
OnCalendar=daily
RandomizedDelaySec=${MAX_JITTER_SECONDS}
Persistent=yes
`,
  "abroot-upgrade.service": `[Unit]
Description=Upgrade this A/B system as abroot.json says
Wants=network-online.target
After=network-online.target abroot-healthy.service abroot-reboot.service

[Service]
Type=oneshot
ExecStart=${RUN_AUTO}
Nice=19
CPUSchedulingPolicy=batch
IOSchedulingClass=idle
`,
  [REBOOT_TIMER]: `[Unit]
Description=The window in which an A/B upgrade may reboot

[Timer]
OnCalendar=daily
AccuracySec=1s
`,
  "abroot-reboot.service": `[Unit]
Description=Reboot into the A/B root that an unattended upgrade has built
ConditionPathExists=${pathOfMarker("stagedByAuto")}

[Service]
Type=oneshot
ExecStart=${RUN_AUTO}
`,
};

export const ENABLED_AUTO_UNITS = ["abroot-timers.service", "abroot-timers.path"];

/** Stops both timers first, so that a mistake in the settings leaves none running. */
export async function startTimers(host: Host): Promise<void> {
  const files = new RootFiles("/");
  const dropInOf = (timer: string): string => `/run/systemd/system/${timer}.d/abroot.conf`;
  await host.run(["systemctl", "stop", UPGRADE_TIMER, REBOOT_TIMER]);
  for (const timer of [UPGRADE_TIMER, REBOOT_TIMER]) {
    rmSync(dropInOf(timer), { force: true });
  }
  const settings = readAutoSettings(files);
  if (settings.mode === "off") {
    return;
  }
  await checkCalendars(host, settings);

  // The delay spreads a fleet's requests, and must not reach into the next turn.
  const [first = 0, second = Number.POSITIVE_INFINITY] = await nextMoments(host, settings, "onCalendar");
  const jitterSeconds = Math.min(MAX_JITTER_SECONDS, Math.floor((second - first) / 4000));
  const timers = new Map([
    [UPGRADE_TIMER, `OnCalendar=${settings.onCalendar}\nRandomizedDelaySec=${jitterSeconds}`],
  ]);
  if (settings.mode === "reboot" && settings.rebootOnCalendar) {
    timers.set(REBOOT_TIMER, `OnCalendar=${settings.rebootOnCalendar}`);
  }
  for (const [timer, lines] of timers) {
    files.write(dropInOf(timer), `[Timer]\nOnCalendar=\n${lines}\n`);
  }
  await host.run(["systemctl", "daemon-reload"]);
  await host.run(["systemctl", "start", ...timers.keys()]);
}

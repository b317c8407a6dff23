// Decides what `upgrade --auto` does. Whatever stands in the way is no failure: the timer comes again.

import { messageOf } from "../../core/errors.ts";
import { findShutdownInhibitor, isOnMeteredLink } from "../../system/host/power.ts";
import type { History } from "../state/history.ts";
import { hasMarker, setMarker } from "../state/markers.ts";
import { withDefault } from "../state/state.ts";
import { storeState } from "../state/store.ts";
import type { Session } from "../system/session.ts";
import type { Payload } from "../upgrade/payload.ts";
import { reasonToSkip } from "../upgrade/update.ts";
import { checkCalendars, isInRebootWindow } from "./calendar.ts";
import { dueTimeOf } from "./rollout.ts";
import { type AutoSettings, readAutoSettings } from "./settings.ts";

/** The steps that a manual upgrade has too. The last two return the line that reports them. */
export interface UpgradeSteps {
  resolve(): Promise<Payload>;
  download(payload: Payload): Promise<string>;
  install(payload: Payload): Promise<string>;
}

export interface UpgradeOutcome {
  readonly line: string;
  /** Whether the registry was asked. */
  readonly hasChecked: boolean;
  readonly hasWorked?: boolean;
  readonly reboots?: boolean;
  readonly rollout?: History["rollout"];
}

export async function upgradeUnattended(
  session: Session,
  steps: UpgradeSteps,
  dryRun = false,
): Promise<UpgradeOutcome> {
  const { host, system } = session;
  const settings = readAutoSettings(system.files);
  if (settings.mode === "off") {
    return { line: 'Unattended upgrades are off; "auto" in abroot.json turns them on.', hasChecked: false };
  }
  await checkCalendars(host, settings);

  const mayReboot = settings.mode === "reboot" && system.isRunning && !dryRun;
  if (system.isRunning && hasMarker("finished")) {
    if (hasMarker("stagedByAuto") && (await isWithdrawn(session, settings, steps))) {
      return dropWaitingRoot(session, dryRun);
    }
    const outcome = { line: "A change is waiting for the next boot.", hasChecked: false };
    return mayReboot && hasMarker("stagedByAuto") ? withReboot(session, settings, outcome) : outcome;
  }
  const obstacle = await findObstacle(session, settings);
  if (obstacle) {
    return { line: `Nothing is fetched, since ${obstacle}.`, hasChecked: false };
  }

  const payload = await steps.resolve();
  const reason = reasonToSkip(session, payload, false);
  if (reason) {
    return { line: reason, hasChecked: true };
  }
  const due = dueTimeOf(system.files, payload);
  if (due && due.getTime() > Date.now()) {
    const rollout = { digest: payload.digest, image: payload.image, due: due.toISOString() };
    const line = `The image ${rollout.digest} is rolled out gradually, and this machine's turn is at ${rollout.due}.`;
    return { line, hasChecked: true, rollout };
  }
  if (settings.mode === "download") {
    return { line: await steps.download(payload), hasChecked: true, hasWorked: true };
  }
  const outcome = { line: await steps.install(payload), hasChecked: true, hasWorked: true };
  if (system.isRunning && !dryRun) {
    setMarker("stagedByAuto", true);
  }
  return mayReboot ? withReboot(session, settings, outcome) : outcome;
}

/** Whether the tag is back at the running image. A registry that cannot be asked holds no reboot up. */
async function isWithdrawn(
  { host, system }: Session,
  { metered }: AutoSettings,
  steps: UpgradeSteps,
): Promise<boolean> {
  if (!metered && (await isOnMeteredLink(host))) {
    return false;
  }
  try {
    const { digest } = await steps.resolve();
    return digest === system.state.roots[system.present]?.digest;
  } catch (error) {
    host.signal.throwIfAborted();
    host.notice(`The registry does not say whether the image still stands: ${messageOf(error)}`);
    return false;
  }
}

/** The image is not rejected, since its roll-out may go on later. */
async function dropWaitingRoot({ host, system }: Session, dryRun: boolean): Promise<UpgradeOutcome> {
  if (!dryRun) {
    const mounted = await system.mountVolumes();
    await storeState(host, mounted, withDefault(system.state, system.present, undefined, false));
    setMarker("finished", false);
    setMarker("stagedByAuto", false);
  }
  const line = `The waiting image was withdrawn, so the next boot ${dryRun ? "would stay" : "stays"} with the present one.`;
  return { line, hasChecked: true, hasWorked: true };
}

async function findObstacle(
  { host, system }: Session,
  { metered }: AutoSettings,
): Promise<string | undefined> {
  const { state, present, isRunning } = system;
  if (state.trial && state.default === present) {
    return "the present root has not yet had a healthy boot";
  }
  // The next boot would leave the root that somebody picked in the menu.
  if (state.default !== present) {
    return "the running root is not the default";
  }
  if (isRunning && hasMarker("userStop")) {
    return "upgrade --cancel has blocked upgrades";
  }
  return isRunning && !metered && (await isOnMeteredLink(host)) ? "the link is metered" : undefined;
}

async function withReboot(
  { host }: Session,
  settings: AutoSettings,
  outcome: UpgradeOutcome,
): Promise<UpgradeOutcome> {
  if (hasMarker("userStop")) {
    host.notice("The reboot waits for upgrade --unblock.");
    return outcome;
  }
  if (!(await isInRebootWindow(host, settings))) {
    host.notice(`The reboot waits for its window, ${settings.rebootOnCalendar}.`);
    return outcome;
  }
  const inhibitor = await findShutdownInhibitor(host);
  if (inhibitor) {
    host.notice(`The reboot waits for ${inhibitor}.`);
  }
  return { ...outcome, reboots: !inhibitor };
}

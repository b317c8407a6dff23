import { otherSlot, type Slot } from "../../bootloaders/bootloader.ts";
import { InstallerError } from "../../core/errors.ts";
import { setMarker } from "../state/markers.ts";
import { newTrialId, withDefault } from "../state/state.ts";
import { storeState } from "../state/store.ts";
import { completeState } from "../system/abroot-state.ts";
import type { Session } from "../system/session.ts";
import { rootName } from "../system/system.ts";

/** Makes the other root the default, and returns its slot. */
export async function rollBack({ host, system }: Session): Promise<Slot> {
  const mounted = await system.mountVolumes();
  const state = await completeState(host, system, mounted);
  const slot = otherSlot(state.default);
  const root = state.roots[slot];
  if (!root) {
    throw new InstallerError("machine", `${rootName(system, slot)} holds no whole system to go back to`);
  }

  const isBooted = system.isRunning && slot === system.present;
  const isProven = root.isProven || isBooted;
  const roots = { ...state.roots, [slot]: { ...root, isProven } };
  // A root that ABRoot made cannot report a healthy boot, so it would fail every trial.
  const trial = !isProven && root.isOurs ? newTrialId() : undefined;
  // Undoing a rollback says nothing against the older image, so that image is not rejected.
  const goesForward = Date.parse(root.timestamp) > Date.parse(state.roots[state.default]?.timestamp ?? "");

  await storeState(host, mounted.boot, withDefault({ ...state, roots }, slot, trial, !goesForward));
  if (system.isRunning) {
    setMarker("finished", !isBooted);
  }
  return slot;
}

/** Writes the outcome of the last boot into the menu, so that its titles are true again. */
export async function recordBootOutcome({ host, system }: Session): Promise<void> {
  if (!system.hasUnrecordedOutcome || !system.boot) {
    return;
  }

  await storeState(host, system.boot, system.state);
}

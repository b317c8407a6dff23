import { otherSlot, type Slot } from "../../bootloaders/bootloader.ts";
import { InstallerError } from "../../core/errors.ts";
import { setMarker } from "../state/markers.ts";
import { newTrialId, withDefault } from "../state/state.ts";
import { storeState } from "../state/store.ts";
import { completeState } from "../system/abroot-state.ts";
import type { Session } from "../system/session.ts";
import { rootName } from "../system/system.ts";

/** Makes the root that is not the default the default, and gives it. */
export async function rollBack({ host, system }: Session): Promise<Slot> {
  const parts = await system.parts();
  const state = await completeState(host, system, parts);
  const slot = otherSlot(state.default);
  const root = state.roots[slot];
  if (!root) {
    throw new InstallerError("machine", `${rootName(system, slot)} holds no whole system to go back to`);
  }
  const isBooted = system.isRunning && slot === system.present;
  const roots = { ...state.roots, [slot]: { ...root, isProven: root.isProven || isBooted } };
  const trial = root.isProven || isBooted || !root.isOurs ? undefined : newTrialId();
  // Going forward again says nothing against the older image.
  const goesBack = !(Date.parse(root.timestamp) > Date.parse(state.roots[state.default]?.timestamp ?? ""));
  await storeState(host, parts.boot, withDefault({ ...state, roots }, slot, trial, goesBack));
  if (system.isRunning) {
    setMarker("finished", !isBooted);
  }

  return slot;
}

/** Writes the outcome of the last boot into the menu, so that its titles are true again. */
export async function recordBootOutcome({ host, system }: Session): Promise<void> {
  if (!system.isUnsettled || !system.boot) {
    return;
  }

  await storeState(host, system.boot, system.state);
}

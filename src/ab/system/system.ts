import { otherSlot, type Slot } from "../../bootloaders/bootloader.ts";
import { bootloaderOf } from "../../bootloaders/registry.ts";
import { InstallerError } from "../../core/errors.ts";
import type { Volume } from "../../system/block/volume.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { RUN_FOLDER } from "../../system/host/lock.ts";
import type { Config } from "../state/config.ts";
import { readKargs } from "../state/kargs.ts";
import { hasMarker } from "../state/markers.ts";
import { ADMIN_CONFIG } from "../state/paths.ts";
import { type BootState, type RootRecord, readAbImage, withOutcome } from "../state/state.ts";
import { readStoredState } from "../state/store.ts";
import type { Volumes } from "./volumes.ts";

/** Where a run mounts things. Whatever is there when it takes the lock is left from one that was killed. */
export const WORK_FOLDER = `${RUN_FOLDER}/ab`;

/** An A/B system, running or not. */
export interface AbSystem {
  readonly isRunning: boolean;
  /** As its programs see it: the present root, with /var and the /etc overlay. */
  readonly files: RootFiles;
  /** The same, where its own package database shows. */
  readonly ownFiles: RootFiles;
  /** Read when it is asked for, so that a broken one blocks neither its own repair nor a rollback. */
  readonly config: Config;
  readonly present: Slot;
  /** With the outcome of the last boot taken in. */
  readonly state: BootState;
  /** Whether the menu still lacks that outcome. */
  readonly isUnsettled: boolean;
  /** The boot volume, unless the caller may not mount it. */
  readonly boot?: RootFiles;
  /** Finds and mounts the rest, which needs the lock. */
  parts(): Promise<MountedVolumes>;
}

export interface MountedVolumes {
  /** The present root with nothing mounted in it. */
  readonly root: RootFiles;
  readonly boot: RootFiles;
  readonly init: RootFiles;
  readonly var: Volume;
  readonly volumes: Volumes;
}

export function labelOf({ state }: Pick<AbSystem, "state">, slot: Slot): string {
  return state.volumes[slot].label;
}

/** As in `root B (vos-b)`. */
export function rootName(system: Pick<AbSystem, "state">, slot: Slot): string {
  return `root ${slot.toUpperCase()} (${labelOf(system, slot)})`;
}

export function recordOfAbroot(root: RootFiles): RootRecord {
  return { ...readAbImage(root), isProven: true, isOurs: false };
}

/** For a system that only ABRoot's tools have touched. `completeState` adds what takes mounting. */
export function stateOfAbroot(config: Config, root: RootFiles, present: Slot, current: Slot): BootState {
  const { partLabelA, partLabelB, partLabelVar, partLabelBoot, thinInitVolume } = config;
  const volumes = {
    a: { label: partLabelA },
    b: { label: partLabelB },
    var: { label: partLabelVar },
    boot: { label: partLabelBoot },
    init: { label: thinInitVolume || partLabelBoot },
  };
  // The labels name folders that are emptied.
  const odd = Object.values(volumes).find(({ label }) => !/^\w[\w.-]*$/.test(label));
  if (odd || partLabelA === partLabelB) {
    throw new InstallerError(
      "recipe",
      `${ADMIN_CONFIG}: ${JSON.stringify(odd?.label ?? partLabelA)} cannot be a volume's label`,
    );
  }
  return { default: current, volumes, roots: { [present]: recordOfAbroot(root) }, rejected: [] };
}

/** `booted` is the running root. Of ABRoot's own menu, only the default root can be told. */
export function readState(
  boot: RootFiles,
  booted: (state: BootState) => Slot | undefined,
): { state: BootState; isUnsettled: boolean } | Slot {
  const stored = readStoredState(boot);
  if (typeof stored === "string") {
    return stored;
  }
  const slot = booted(stored);
  // Where GRUB could not note the attempt, the init script has not noted the success either.
  const state = withOutcome(
    stored,
    slot === stored.default && hasMarker("healthy")
      ? `good-${stored.trial}`
      : bootloaderOf(boot).readTrialOutcome(boot),
    slot,
  );
  return { state, isUnsettled: state !== stored };
}

export function futureSlotOf({ present }: AbSystem): Slot {
  return otherSlot(present);
}

/** Those of the next boot, while a change waits for it. */
export function kargsOf({ state, present, files }: AbSystem): string {
  return (
    (state.default !== present && state.trial ? state.roots[state.default]?.kargs : undefined) ??
    readKargs(files)
  );
}

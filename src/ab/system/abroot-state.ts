// Takes over a system that ABRoot's own tools made.

import type { Slot } from "../../bootloaders/bootloader.ts";
import { InstallerError } from "../../core/errors.ts";
import type { Host } from "../../system/exec/host.ts";
import { RootFiles } from "../../system/files/root-files.ts";
import { mountScoped } from "../../system/mount/temporary-mounts.ts";
import type { BootState, RootRecord, VolumeName } from "../state/state.ts";
import {
  type AbSystem,
  futureSlotOf,
  labelOf,
  type MountedVolumes,
  recordOfAbroot,
  WORK_FOLDER,
} from "./system.ts";
import type { Volumes } from "./volumes.ts";

/**
 * Returns a state that is complete enough to store. A menu that ABRoot wrote says neither the volumes' UUIDs nor
 * what the other root holds, so both are looked up.
 */
export async function completeState(
  host: Host,
  system: AbSystem,
  { volumes, init, var: varVolume }: MountedVolumes,
): Promise<BootState> {
  const { state, present } = system;
  const isComplete = Boolean(state.volumes.boot.uuid);
  if (isComplete) {
    return state;
  }

  const hasMenuEntry = (slot: Slot): boolean => init.exists(`/${labelOf(system, slot)}/abroot.cfg`);
  if (!hasMenuEntry(present)) {
    throw new InstallerError(
      "machine",
      `${state.volumes.init.label} has no /${labelOf(system, present)}/abroot.cfg, so a new menu could not start the present root`,
    );
  }

  const roots = { ...state.roots };
  const other = futureSlotOf(system);
  if (hasMenuEntry(other)) {
    const record = await readRecord(host, volumes, state.volumes[other]);
    if (record.digest) {
      roots[other] = record;
    }
  }

  const withUuid = async (name: VolumeName): Promise<VolumeName> => ({
    ...name,
    uuid: (await volumes.find(name)).uuid,
  });
  return {
    ...state,
    default: roots[state.default] ? state.default : present,
    roots,
    volumes: {
      a: await withUuid(state.volumes.a),
      b: await withUuid(state.volumes.b),
      var: { ...state.volumes.var, uuid: varVolume.luksUuid ?? varVolume.uuid },
      boot: await withUuid(state.volumes.boot),
      init: await withUuid(state.volumes.init),
    },
  };
}

/** Mounts a root just long enough to read which image it holds. */
function readRecord(host: Host, volumes: Volumes, name: VolumeName): Promise<RootRecord> {
  return host.withCleanupScope(async () => {
    const { device } = await volumes.find(name);
    const folder = await mountScoped(host, ["-o", "ro", device.path], `${WORK_FOLDER}/other`);
    return recordOfAbroot(new RootFiles(folder));
  });
}

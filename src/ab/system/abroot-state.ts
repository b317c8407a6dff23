import { InstallerError } from "../../core/errors.ts";
import type { Host } from "../../system/exec/host.ts";
import { RootFiles } from "../../system/files/root-files.ts";
import { mountScoped } from "../../system/mount/temporary-mounts.ts";
import type { BootState, VolumeName } from "../state/state.ts";
import {
  type AbSystem,
  futureSlotOf,
  labelOf,
  type MountedVolumes,
  recordOfAbroot,
  WORK_FOLDER,
} from "./system.ts";

/** The state as it can be written. ABRoot's own menu says neither the volumes' UUIDs nor what the other root holds. */
export async function completeState(
  host: Host,
  system: AbSystem,
  { volumes, init, var: shared }: MountedVolumes,
): Promise<BootState> {
  const { state, present } = system;
  if (state.volumes.boot.uuid) {
    return state;
  }
  const hasMenu = (label: string): boolean => init.exists(`/${label}/abroot.cfg`);
  if (!hasMenu(labelOf(system, present))) {
    throw new InstallerError(
      "machine",
      `${state.volumes.init.label} has no /${labelOf(system, present)}/abroot.cfg, so a new menu could not start the present root`,
    );
  }
  const named = async (name: VolumeName): Promise<VolumeName> => ({
    ...name,
    uuid: (await volumes.find(name)).uuid,
  });
  const other = futureSlotOf(system);
  const readOther = async (): Promise<BootState["roots"]> => {
    const { device } = await volumes.find(state.volumes[other]);
    const record = recordOfAbroot(
      new RootFiles(await mountScoped(host, ["-o", "ro", device.path], `${WORK_FOLDER}/other`)),
    );
    return record.digest ? { [other]: record } : {};
  };
  const roots = {
    ...state.roots,
    ...(hasMenu(labelOf(system, other)) && (await host.withCleanupScope(readOther))),
  };
  return {
    ...state,
    default: roots[state.default] ? state.default : present,
    roots,
    volumes: {
      a: await named(state.volumes.a),
      b: await named(state.volumes.b),
      var: { ...state.volumes.var, uuid: shared.luksUuid ?? shared.uuid },
      boot: await named(state.volumes.boot),
      init: await named(state.volumes.init),
    },
  };
}

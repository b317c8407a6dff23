import { isObject } from "../../core/json.ts";
import type { Host } from "../exec/host.ts";
import { BlockDevice } from "./device.ts";

type Report = "pvs" | "vgs" | "lvs";

/**
 * A new group or volume has this tag until its install succeeds, so that a later run recognises a
 * leftover.
 */
export const UNFINISHED_TAG = "installer-unfinished";

/** The group and the volume in a device-mapper name such as `my--vg-root`. */
export function splitMappingName(mapping: string): string[] {
  return mapping.match(/(?:[^-]|--)+/g)?.map((part) => part.replaceAll("--", "-")) ?? [];
}

/** The names of the logical volume that a device is, if it is one. */
export function logicalVolumeOf(device: BlockDevice): { group: string; name: string } | undefined {
  if (!device.attribute("dm/uuid")?.startsWith("LVM-")) {
    return undefined;
  }
  const [group = "", name = ""] = splitMappingName(device.attribute("dm/name") ?? "");
  return { group, name };
}

/** Runs pvs, vgs or lvs, and returns its rows. Sizes are in bytes. */
export async function lvmReport<Field extends string>(
  host: Host,
  command: Report,
  fields: readonly Field[],
  ...args: string[]
): Promise<Record<Field, string>[]> {
  const format = ["--reportformat=json", "--units=b", "--nosuffix", `--options=${fields.join(",")}`];
  const { stdout } = await host.run(["lvm", command, ...format, ...args]);

  // The output has the form {"report": [{"lv": [row, ...]}]}, with "pv" or "vg" for the other commands.
  const parsed: unknown = JSON.parse(stdout);
  const sections: unknown[] = isObject(parsed) && Array.isArray(parsed.report) ? parsed.report : [];
  return sections
    .filter(isObject)
    .flatMap((section) => Object.values(section).flat() as Record<Field, string>[]);
}

/**
 * Runs LVM's commands for one run. Volumes that become active in the watched groups are deactivated at
 * the end.
 */
export class Lvm {
  readonly #host: Host;
  readonly #watchedGroups = new Set<string>();
  /** The PVs that this run made, by path. */
  readonly created = new Set<string>();
  /** Options for vgcreate and lvcreate: they add `UNFINISHED_TAG`, if this run uses it. */
  readonly tagging: readonly string[];

  constructor(host: Host, marksUnfinished: boolean) {
    this.#host = host;
    this.tagging = marksUnfinished ? [`--addtag=${UNFINISHED_TAG}`] : [];
  }

  /** Removes `UNFINISHED_TAG` in the groups that this run worked on, and in `otherGroups`. */
  async markFinished(otherGroups: readonly string[]): Promise<void> {
    const groups = [...new Set([...this.#watchedGroups, ...otherGroups])];
    const inGroups = groups.map((name) => `vg_name="${name}"`).join("||");
    if (groups.length === 0) {
      return;
    }
    for (const kind of ["lv", "vg"]) {
      await this.run(
        `${kind}change`,
        `--deltag=${UNFINISHED_TAG}`,
        `--select=${kind}_tags={${UNFINISHED_TAG}}&&(${inGroups})`,
      );
    }
  }

  async run(command: string, ...args: string[]): Promise<void> {
    // Monitoring would start dmeventd, which outlives the run.
    await this.#host.run(["lvm", command, "--yes", "--config=activation/monitoring=0", ...args], {
      name: command,
      outlivesUs: true,
    });
  }

  /** Call before a command that may activate volumes in `group`, so that the clean-up deactivates them. */
  watch(group: string): void {
    if (this.#watchedGroups.size === 0) {
      const activeBefore = activeVolumeIds();
      this.#host.cleanup.defer("deactivate the logical volumes", () => this.#deactivate(activeBefore));
    }
    this.#watchedGroups.add(group);
  }

  /** The device of `group/volume`, activated if need be. */
  async activate(volume: string): Promise<BlockDevice> {
    const active = BlockDevice.find(`/dev/${volume}`);
    if (active) {
      return active;
    }
    const [group = ""] = volume.split("/");
    this.watch(group);
    await this.run("lvchange", "--activate=y", "--ignoreactivationskip", volume);
    return BlockDevice.at(`/dev/${volume}`);
  }

  /** The devices of the active volumes in a group. */
  async activeDevices(group: string, ...selection: string[]): Promise<BlockDevice[]> {
    const volumes = await lvmReport(this.#host, "lvs", ["lv_dm_path"], ...selection, group);
    return volumes.flatMap(({ lv_dm_path }) => BlockDevice.find(lv_dm_path) ?? []);
  }

  async #deactivate(activeBefore: ReadonlySet<string>): Promise<void> {
    const active = activeVolumeIds();
    const volumes = await lvmReport(this.#host, "lvs", ["vg_name", "lv_name", "lv_uuid", "pool_lv"]);
    const activated = volumes.filter(({ vg_name, lv_uuid }) => {
      const id = lv_uuid.replaceAll("-", "");
      return this.#watchedGroups.has(vg_name) && active.has(id) && !activeBefore.has(id);
    });
    if (activated.length === 0) {
      return;
    }

    // Thin volumes must be deactivated before their pool. They are the ones whose pool_lv is not empty.
    activated.sort((a, b) => b.pool_lv.length - a.pool_lv.length);
    const paths = activated.map(({ vg_name, lv_name }) => `${vg_name}/${lv_name}`);
    await this.run("lvchange", "--activate=n", ...paths);
  }
}

/** The UUIDs of the active LVs, without hyphens. Unlike names, they stay the same after a rename. */
function activeVolumeIds(): Set<string> {
  const mappings = BlockDevice.all().map((device) => device.attribute("dm/uuid") ?? "");
  // A volume's device-mapper UUID is "LVM-", its group's UUID, and then its own.
  return new Set(mappings.flatMap((uuid) => /^LVM-.{32}(.{32})/.exec(uuid)?.[1] ?? []));
}

/** A size as LVM's options take it. */
export function lvmSize(bytes: number): string {
  return `${Math.ceil(bytes / 1024)}k`;
}

/** Returns `group/volume` for a path of the form /dev/group/volume or /dev/mapper/group-volume. */
export function volumeOfPath(path: string): string | undefined {
  const [, folder, name] = /^\/dev\/([\w+.][\w+.-]*)\/([\w+.][\w+.-]*)$/.exec(path) ?? [];
  // /dev/md/NAME is an array.
  if (!folder || !name || folder === "md") {
    return undefined;
  }
  const parts = folder === "mapper" ? splitMappingName(name) : [folder, name];
  return parts.length === 2 ? parts.join("/") : undefined;
}

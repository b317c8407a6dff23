import { isObject } from "../../core/json.ts";
import type { Host } from "../exec/host.ts";
import { BlockDevice } from "./device.ts";

type Report = "pvs" | "vgs" | "lvs";

/** On a group or a volume until its install has ended well, so that the next run knows it for remains. */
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

export async function lvmReport<Field extends string>(
  host: Host,
  command: Report,
  fields: readonly Field[],
  ...args: string[]
): Promise<Record<Field, string>[]> {
  const { stdout } = await host.run([
    ...["lvm", command, "--reportformat=json", "--units=b", "--nosuffix", `--options=${fields.join(",")}`],
    ...args,
  ]);
  const parsed: unknown = JSON.parse(stdout);
  const sections: unknown[] = isObject(parsed) && Array.isArray(parsed.report) ? parsed.report : [];
  return sections
    .filter(isObject)
    .flatMap((section) => Object.values(section).flat() as Record<Field, string>[]);
}

/** LVM for one run. What becomes active in the groups that it works on is deactivated at the end. */
export class Lvm {
  readonly #host: Host;
  readonly #groups = new Set<string>();
  /** The PVs that this run made, by path. */
  readonly created = new Set<string>();
  /** The options for a command that makes a group or a volume. */
  readonly tagging: readonly string[];

  constructor(host: Host, marksUnfinished: boolean) {
    this.#host = host;
    this.tagging = marksUnfinished ? [`--addtag=${UNFINISHED_TAG}`] : [];
  }

  /** Clears the tags in the groups that this run worked on, and in `others`. */
  async markFinished(others: readonly string[]): Promise<void> {
    const ours = [...new Set([...this.#groups, ...others])].map((name) => `vg_name="${name}"`).join("||");
    if (ours === "") {
      return;
    }
    for (const kind of ["lv", "vg"]) {
      await this.run(
        `${kind}change`,
        `--deltag=${UNFINISHED_TAG}`,
        `--select=${kind}_tags={${UNFINISHED_TAG}}&&(${ours})`,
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

  /** Call before a command that may activate volumes in `group`. */
  watch(group: string): void {
    if (this.#groups.size === 0) {
      const activeBefore = activeVolumeIds();
      this.#host.cleanup.defer("deactivate the logical volumes", () => this.#deactivate(activeBefore));
    }
    this.#groups.add(group);
  }

  /** The device of `group/volume`, activated if need be. */
  async activate(volume: string): Promise<BlockDevice> {
    const active = BlockDevice.find(`/dev/${volume}`);
    if (active) {
      return active;
    }
    this.watch(volume.split("/")[0] ?? "");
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
    const ours = volumes.filter(({ vg_name, lv_uuid }) => {
      const id = lv_uuid.replaceAll("-", "");
      return this.#groups.has(vg_name) && active.has(id) && !activeBefore.has(id);
    });
    // Thin volumes go before their pool.
    ours.sort((a, b) => b.pool_lv.length - a.pool_lv.length);
    if (ours.length === 0) {
      return;
    }
    await this.run(
      "lvchange",
      "--activate=n",
      ...ours.map(({ vg_name, lv_name }) => `${vg_name}/${lv_name}`),
    );
  }
}

/** The UUIDs of the active LVs, without hyphens. They outlast renames. */
function activeVolumeIds(): Set<string> {
  const mappings = BlockDevice.all().map((device) => device.attribute("dm/uuid") ?? "");
  return new Set(mappings.flatMap((uuid) => /^LVM-.{32}(.{32})/.exec(uuid)?.[1] ?? []));
}

/** A size as LVM's options take it. */
export function lvmSize(bytes: number): string {
  return `${Math.ceil(bytes / 1024)}k`;
}

/** `group/volume`, if a path has the form of a logical volume's. */
export function volumeOfPath(path: string): string | undefined {
  const [, folder = "", name = ""] = /^\/dev\/([\w+.][\w+.-]*)\/([\w+.][\w+.-]*)$/.exec(path) ?? [];
  const parts = folder === "mapper" ? splitMappingName(name) : [folder, name];
  return parts.length === 2 && !parts.includes("") && folder !== "md" ? parts.join("/") : undefined;
}

import { InstallerError } from "../../core/errors.ts";
import { PHYSICAL_VOLUME } from "../../disk-model/model.ts";
import { BlockDevice } from "../../system/block/device.ts";
import { Lvm, lvmReport } from "../../system/block/lvm.ts";
import { readSignature, type Signature } from "../../system/block/signature.ts";
import type { Host } from "../../system/exec/host.ts";
import type { VolumeName } from "../state/state.ts";

export interface FoundVolume extends Signature {
  readonly device: BlockDevice;
}

/** The whole disks that a device stands on. */
export function disksUnder(device: BlockDevice): BlockDevice[] {
  return device.members.length > 0 ? device.members.flatMap(disksUnder) : [device.disk];
}

/** The filesystems on one system's disks. Another install may have the same labels, so no other disk is searched. */
export class Volumes {
  readonly all: readonly FoundVolume[];
  readonly #host: Host;

  private constructor(host: Host, all: readonly FoundVolume[]) {
    this.#host = host;
    this.all = all;
  }

  /** Activates the logical volumes on those disks, for the run. */
  static async on(host: Host, disks: readonly BlockDevice[]): Promise<Volumes> {
    const found = new Map<string, FoundVolume | undefined>();
    const isOnDisks = (device: BlockDevice): boolean =>
      disksUnder(device).some(({ name }) => disks.some((disk) => disk.name === name));
    const probe = async (devices: readonly BlockDevice[]): Promise<void> => {
      for (const device of devices.filter(({ name }) => !found.has(name))) {
        const signature = await readSignature(host, device.path);
        found.set(device.name, signature && { ...signature, device });
      }
    };
    // A pool's parts begin like the volumes in it, and may be suspended.
    const isPart = (device: BlockDevice): boolean => /^LVM-.{64}-/.test(device.attribute("dm/uuid") ?? "");
    await probe(
      disks
        .flatMap((disk) => disk.stack)
        .filter((device) => !isPart(device) && device.partitions.length === 0),
    );
    const members = [...found.values()].flatMap((volume) =>
      volume?.type === PHYSICAL_VOLUME ? volume.device.path : [],
    );
    const groups = members.length > 0 ? await lvmReport(host, "pvs", ["vg_name"], ...members) : [];
    const lvm = new Lvm(host, false);
    for (const group of new Set(groups.map(({ vg_name }) => vg_name).filter(Boolean))) {
      for (const { lv_name, lv_layout } of await lvmReport(host, "lvs", ["lv_name", "lv_layout"], group)) {
        if (lv_layout.includes("pool")) {
          continue;
        }
        const device = await lvm.activate(`${group}/${lv_name}`);
        if (isOnDisks(device)) {
          await probe([device]);
        }
      }
    }
    return new Volumes(
      host,
      [...found.values()].filter((volume) => volume !== undefined),
    );
  }

  labelled(label: string): FoundVolume | undefined {
    const [first, second] = this.all.filter((volume) => volume.label === label);
    if (first && second) {
      throw new InstallerError(
        "machine",
        `${first.device.path} and ${second.device.path} are both labelled ${label}`,
      );
    }
    return first;
  }

  /** By UUID, else by label, else by UUID on another disk. */
  async find({ label, uuid }: VolumeName): Promise<FoundVolume> {
    const here = this.all.find((volume) => uuid && volume.uuid === uuid) ?? this.labelled(label);
    if (here) {
      return here;
    }
    const device = uuid ? BlockDevice.find(`/dev/disk/by-uuid/${uuid}`) : undefined;
    const signature = device && (await readSignature(this.#host, device.path));
    if (device && signature) {
      return { ...signature, device };
    }
    throw new InstallerError("machine", `the system's volume ${label} is missing`);
  }
}

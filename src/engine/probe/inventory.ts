import { messageOf } from "../../core/errors.ts";
import { type DiskView, type GroupView, snapshot } from "../../disk-model/snapshot.ts";
import { BlockDevice } from "../../system/block/device.ts";
import { type Hardware, listDisks } from "../../system/block/hardware.ts";
import { logicalVolumeOf } from "../../system/block/lvm.ts";
import { isSwapping } from "../../system/block/swap.ts";
import type { Host } from "../../system/exec/host.ts";
import { hasTool } from "../../system/exec/tools.ts";
import { mountsOf } from "../../system/mount/mounts.ts";
import { useOf } from "./device-use.ts";
import { DiskProbe } from "./disks.ts";
import { probeLvm } from "./lvm.ts";

export interface Use {
  /** With `system` or `busy` a recipe that overwrites the device is refused; the others it releases. */
  readonly kind: "system" | "busy" | "mounted" | "swap" | "open";
  readonly device: string;
  /** In words that follow the device's name. */
  readonly reason: string;
}

export interface DiskInfo extends DiskView, Hardware {
  readonly inUse: boolean;
  readonly uses: readonly Use[];
  /** Why its partitions could not be read. */
  readonly error?: string;
}

/** Every disk of this machine, with what it holds and what uses it. One that cannot be read is listed all the same. */
export function takeInventory(
  host: Host,
  only?: string,
): Promise<{ disks: DiskInfo[]; volumeGroups: readonly GroupView[] }> {
  return host.withCleanupScope(async () => {
    const probe = new DiskProbe(host);
    const found = await listDisks(only === undefined ? undefined : BlockDevice.at(only).disk);
    const errors = new Map<BlockDevice, string>();
    for (const { device } of found) {
      await probe.disk(device).catch((error: unknown) => errors.set(device, messageOf(error)));
      host.signal.throwIfAborted();
    }
    if (probe.found.physicalVolume && hasTool("lvm")) {
      await probeLvm(probe, () => false).catch((error: unknown) => host.warn(messageOf(error)));
    }
    const { disks, volumeGroups } = snapshot(probe.layout, new Map(), true);
    return {
      disks: found.map(({ device, hardware }) => {
        const { path, bytes, sectorSize } = device;
        const view = disks.find((disk) => disk.device === path) ?? {
          device: path,
          size: bytes,
          sectorSize,
          partitions: [],
        };
        const uses = usesOf(device);
        const { partitions, ...rest } = view;
        return { ...rest, ...hardware, inUse: uses.length > 0, uses, partitions, error: errors.get(device) };
      }),
      volumeGroups,
    };
  });
}

function usesOf(disk: BlockDevice): Use[] {
  const uses: Use[] = [];
  for (const layer of disk.stack) {
    const add = (kind: Use["kind"], reason: string): number =>
      uses.push({ kind, device: layer.path, reason });
    const { guard } = useOf(layer);
    // What stands on a device has said it already.
    const isEcho = uses.some(({ reason }) => reason === guard?.reason);
    if (guard && !isEcho) {
      add(guard.forbidsMounting ? "system" : "busy", guard.reason);
    }
    const [mount] = mountsOf(layer);
    if (mount && !guard?.forbidsMounting) {
      add("mounted", `is mounted on ${mount.target}`);
    }
    if (isSwapping(layer.path)) {
      add("swap", "is active swap");
    }
    if (layer.name === disk.name || layer.members.length === 0) {
      continue;
    }
    const mapping = layer.attribute("dm/uuid")?.startsWith("CRYPT-")
      ? "an open LUKS volume"
      : "an active array or mapping";
    add("open", `is ${logicalVolumeOf(layer) ? "an active logical volume" : mapping}`);
  }
  return uses;
}

// Lists the machine's disks with what identifies them to a person: model, serial number and bus.

import { blockDevices } from "systeminformation/linux/block-devices";
import { BlockDevice } from "./device.ts";

export interface Hardware {
  readonly model: string | null;
  readonly serial: string | null;
  /**
   * As lsblk reports it, such as `sata`, `nvme` or `usb`; otherwise `virtio`, `mmc`, `scsi`, `loop` or
   * `raid`.
   */
  readonly transport: string | null;
  readonly removable: boolean;
  readonly rotational: boolean;
  readonly readOnly: boolean;
}

/** RAM disks, optical and floppy drives, device-mapper devices, and the boot and RPMB areas of an eMMC. */
const NOT_INSTALLABLE = /^(z?ram|sr|fd|dm-)\d|^mmcblk\d+(boot\d|rpmb)$/;
const TRANSPORT_BY_NAME_PREFIX = {
  vd: "virtio",
  nvme: "nvme",
  mmcblk: "mmc",
  sd: "scsi",
  loop: "loop",
  md: "raid",
} as const;

/**
 * The whole disks that a system could be installed on. sysfs decides which ones exist; lsblk adds
 * details.
 */
export async function listDisks(only?: BlockDevice): Promise<{ device: BlockDevice; hardware: Hardware }[]> {
  // systeminformation's diskLayout would run smartctl on every disk, and leave out some that have no model.
  const lsblkRows = await blockDevices();
  return (only ? [only] : BlockDevice.all())
    .filter(isInstallable)
    .sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }))
    .map((device) => {
      const row = lsblkRows.find(({ name }) => name === device.name);
      return { device, hardware: describeHardware(device, row) };
    });
}

function isInstallable(device: BlockDevice): boolean {
  return (
    device.partitionNumber === undefined &&
    device.bytes > 0 &&
    !NOT_INSTALLABLE.test(device.name) &&
    device.attribute("hidden") !== "1"
  );
}

/** lsblk knows little without udev, so each of its fields falls back to sysfs. */
function describeHardware(
  device: BlockDevice,
  lsblk: { protocol: string; model: string; serial: string } | undefined,
): Hardware {
  const firstAttribute = (...names: string[]): string | undefined =>
    names.map((name) => device.attribute(name)).find(Boolean);
  const transport = lsblk?.protocol || transportFromName(device.name);
  return {
    model: lsblk?.model.trim() || firstAttribute("device/model", "device/name") || null,
    serial: lsblk?.serial.trim() || firstAttribute("serial", "device/serial") || null,
    transport: transport ?? null,
    // USB disks and SD cards seldom set the "removable" attribute.
    removable:
      device.attribute("removable") === "1" ||
      transport === "usb" ||
      device.attribute("device/type") === "SD",
    rotational: device.attribute("queue/rotational") === "1",
    readOnly: device.attribute("ro") === "1",
  };
}

function transportFromName(name: string): string | undefined {
  return Object.entries(TRANSPORT_BY_NAME_PREFIX).find(([prefix]) => name.startsWith(prefix))?.[1];
}

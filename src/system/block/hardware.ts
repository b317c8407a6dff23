import { blockDevices } from "systeminformation/linux/block-devices";
import { BlockDevice } from "./device.ts";

export interface Hardware {
  readonly model: string | null;
  readonly serial: string | null;
  /** lsblk's word, such as `sata`, `nvme` or `usb`; else `virtio`, `mmc`, `scsi`, `loop` or `raid`. */
  readonly transport: string | null;
  readonly removable: boolean;
  readonly rotational: boolean;
  readonly readOnly: boolean;
}

/** Memory, optical and floppy drives, mappings, and the boot areas of an eMMC. */
const NO_TARGET = /^(z?ram|sr|fd|dm-)\d|^mmcblk\d+(boot\d|rpmb)$/;
const TRANSPORTS = {
  vd: "virtio",
  nvme: "nvme",
  mmcblk: "mmc",
  sd: "scsi",
  loop: "loop",
  md: "raid",
} as const;

/** The whole disks that could take a system. sysfs has the last word, and fills in where there is no udev. */
export async function listDisks(only?: BlockDevice): Promise<{ device: BlockDevice; hardware: Hardware }[]> {
  // Not its diskLayout, which runs smartctl on every disk, and leaves out some that have no model.
  const listed = await blockDevices();
  return (only ? [only] : BlockDevice.all())
    .filter((device) => device.partitionNumber === undefined && device.bytes > 0)
    .filter((device) => !NO_TARGET.test(device.name) && device.attribute("hidden") !== "1")
    .sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }))
    .map((device) => {
      const known = listed.find(({ name }) => name === device.name);
      const first = (...names: string[]): string | undefined =>
        names.map((name) => device.attribute(name)).find(Boolean);
      const transport =
        known?.protocol || Object.entries(TRANSPORTS).find(([prefix]) => device.name.startsWith(prefix))?.[1];
      return {
        device,
        hardware: {
          model: known?.model.trim() || first("device/model", "device/name") || null,
          serial: known?.serial.trim() || first("serial", "device/serial") || null,
          transport: transport ?? null,
          // A USB disk or an SD card seldom says so itself.
          removable:
            device.attribute("removable") === "1" || transport === "usb" || first("device/type") === "SD",
          rotational: device.attribute("queue/rotational") === "1",
          readOnly: device.attribute("ro") === "1",
        },
      };
    });
}

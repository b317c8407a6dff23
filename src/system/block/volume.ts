import { InstallerError } from "../../core/errors.ts";
import type { Secret } from "../../core/secret.ts";
import { LUKS } from "../../disk-model/model.ts";
import type { Host } from "../exec/host.ts";
import type { BlockDevice } from "./device.ts";
import { findUnlocked, openLuks } from "./luks.ts";
import { readSignature } from "./signature.ts";
import { ensureUuidLink } from "./udev.ts";

/** A filesystem or swap area that is ready for use. */
export interface Volume {
  /** The device that holds the filesystem. Inside LUKS, this is the decrypted device. */
  readonly device: BlockDevice;
  readonly type: string;
  readonly uuid: string;
  readonly luksUuid?: string;
  /** The mount options from the recipe's mountpoint. */
  readonly options?: string;
  readonly subvolume?: string;
}

/** Identifies the filesystem on a device. A LUKS device is opened first, unless it is open already. */
export async function openVolume(host: Host, device: BlockDevice, password?: Secret): Promise<Volume> {
  const outer = await identify(host, device);
  if (outer.type !== LUKS) {
    return outer;
  }
  const decrypted = findUnlocked(device) ?? (await openLuks(host, device, outer.uuid, password));
  const inner = await identify(host, decrypted);
  return { ...inner, luksUuid: outer.uuid };
}

/** Reads the device's signature, and makes sure that it has a link by UUID. */
async function identify(host: Host, device: BlockDevice): Promise<Volume> {
  const signature = await readSignature(host, device.path);
  if (!signature?.uuid) {
    const found = signature ? `holds ${signature.type} without a UUID` : "has no filesystem";
    throw new InstallerError("recipe", `${device.path} ${found}`, { hint: "format it in a setup step" });
  }
  ensureUuidLink(host, signature.uuid, device.path);
  return { device, type: signature.type, uuid: signature.uuid };
}

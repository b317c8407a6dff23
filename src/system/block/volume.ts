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
  /** Where it is: the decrypted view, if it is inside LUKS. */
  readonly device: BlockDevice;
  readonly type: string;
  readonly uuid: string;
  readonly luksUuid?: string;
  /** From its mountpoint. */
  readonly options?: string;
  readonly subvolume?: string;
}

export async function openVolume(host: Host, outer: BlockDevice, password?: Secret): Promise<Volume> {
  const identify = async (device: BlockDevice): Promise<Volume> => {
    const signature = await readSignature(host, device.path);
    if (!signature?.uuid) {
      const found = signature ? `holds ${signature.type} without a UUID` : "has no filesystem";
      throw new InstallerError("recipe", `${device.path} ${found}`, { hint: "format it in a setup step" });
    }
    ensureUuidLink(host, signature.uuid, device.path);
    return { device, type: signature.type, uuid: signature.uuid };
  };
  const volume = await identify(outer);
  if (volume.type !== LUKS) {
    return volume;
  }
  const inner = findUnlocked(outer) ?? (await openLuks(host, outer, volume.uuid, password));
  return { ...(await identify(inner)), luksUuid: volume.uuid };
}

// Opens the encrypted volumes of an A/B system whose roots are encrypted too.

import { InstallerError } from "../../core/errors.ts";
import type { Secret } from "../../core/secret.ts";
import { LUKS } from "../../disk-model/model.ts";
import { CIPHER } from "../../distro/tpm2/settings.ts";
import type { BlockDevice } from "../../system/block/device.ts";
import { cipherOf, findUnlocked, openLuks } from "../../system/block/luks.ts";
import { readSignature } from "../../system/block/signature.ts";
import type { Host } from "../../system/exec/host.ts";
import type { FoundVolume } from "./volumes.ts";

/**
 * Returns the device with the volume's filesystem. With a `volumeKey`, that key will be written to the volume or its
 * data be trusted, so one that somebody has swapped for a plain or weakly encrypted one is refused.
 */
export async function unlockOwn(
  host: Host,
  { device, type, uuid = "" }: FoundVolume,
  label: string,
  volumeKey: Secret | undefined,
): Promise<BlockDevice> {
  if (!volumeKey) {
    return device;
  }
  host.conceal(volumeKey);
  if (type !== LUKS) {
    throw notOwn(device, "is not encrypted");
  }
  const decrypted =
    findUnlocked(device) ??
    (await openLuks(host, device, uuid, volumeKey).catch((error: unknown) => {
      const isWrongKey = error instanceof InstallerError && error.category === "recipe";
      throw isWrongKey ? notOwn(device, "does not take the system's key") : error;
    }));
  const cipher = await cipherOf(host, decrypted);
  if (cipher !== CIPHER) {
    throw notOwn(device, `has the cipher ${cipher}, not ${CIPHER}`);
  }
  // All of the system's volumes take the key, and anybody can swap the UUIDs of their headers.
  const inner = await readSignature(host, decrypted.path);
  if (inner && inner.label !== label) {
    throw notOwn(device, `holds ${inner.label ?? inner.type} in place of ${label}`);
  }
  return decrypted;
}

export function notOwn(device: BlockDevice, why: string): InstallerError {
  return new InstallerError("machine", `${device.path} is a volume of this system, and ${why}`, {
    hint: "restore its LUKS header from a backup, or install anew and keep /var",
  });
}

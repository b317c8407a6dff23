// Which of a system's mounts are the ESP, and the volume with the entries.

import { filesystemOfType } from "../../filesystems/registry.ts";
import { ESP_MOUNTPOINTS, type TypedMount } from "../bootloader.ts";

function firstReadable(mounts: readonly TypedMount[], targets: readonly string[]): string | undefined {
  return targets.find((target) =>
    mounts.some((mount) => mount.target === target && filesystemOfType(mount.type)?.firmwareCanRead),
  );
}

export function espMountpoint(mounts: readonly TypedMount[]): string | undefined {
  return firstReadable(mounts, [...ESP_MOUNTPOINTS, "/boot"]);
}

/** A /boot that the firmware can read is the ESP, or else an XBOOTLDR partition. Without one, the ESP has the entries. */
export function menuMountpoint(mounts: readonly TypedMount[]): string | undefined {
  return firstReadable(mounts, ["/boot", ...ESP_MOUNTPOINTS]);
}

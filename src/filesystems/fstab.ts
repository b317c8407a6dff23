import { mappingName } from "../system/block/luks.ts";
import type { Volume } from "../system/block/volume.ts";

/** The filesystems whose fsck is worth running at boot; the others check themselves, or have no tool. */
const CHECKED = /^(ext[234]|vfat|reiserfs)$/;

function escapeField(field: string): string {
  return field.replace(
    /[ \t\n\\]/g,
    (character) => `\\${character.charCodeAt(0).toString(8).padStart(3, "0")}`,
  );
}

export function fstabSource({ uuid, luksUuid }: Volume): string {
  return luksUuid ? `/dev/mapper/${mappingName(luksUuid)}` : `UUID=${uuid}`;
}

/** The recipe's own come after ours, and so win. */
export function mountOptions({ type, options, subvolume }: Volume, target: string): string {
  const ours = usualOptions(type, target);
  const all = [subvolume && `subvol=${subvolume}`, ours !== "defaults" && ours, options].filter(Boolean);
  return all.join(",") || ours;
}

function usualOptions(type: string, target: string): string {
  if (type === "swap") {
    return "sw";
  }
  // FAT has no permissions of its own, and a boot partition is for root alone.
  if (type === "vfat" && ["/boot/efi", "/efi", "/boot"].includes(target)) {
    return "umask=0077";
  }
  if (type.startsWith("ext") && ["/", "/boot"].includes(target)) {
    return "errors=remount-ro";
  }
  return "defaults";
}

export function fstabLine(volume: Volume, target: string): string {
  const pass = CHECKED.test(volume.type) ? (target === "/" ? 1 : 2) : 0;
  const fields = [fstabSource(volume), target, volume.type, mountOptions(volume, target)];
  return `${fields.map(escapeField).join(" ")} 0 ${pass}`;
}

export function crypttabLine(luksUuid: string, keyFile = "none"): string {
  return `${mappingName(luksUuid)} UUID=${luksUuid} ${keyFile} luks,discard`;
}

export function swapFileLine(path: string): string {
  return `${escapeField(path)} none swap sw 0 0`;
}

import { KiB, MiB } from "../../core/sizes.ts";
import { type Geometry, type Labelling, labelOption, type MakeableFilesystem } from "../filesystem.ts";

/** FAT32 has at least 65525 clusters, and firmware takes one with fewer for FAT16. This adds room for the tables. */
const FAT32_MIN_SECTORS = 66_600;
const FAT16_MIN_SECTORS = 4200;
/** With more, a FAT16 of one sector to a cluster comes near its limit of 65524 clusters. */
const FAT16_MAX_SINGLE_SECTOR_CLUSTERS = 60_000;
/** From here on, mkfs.fat's own choice of 8 sectors to a cluster leaves enough clusters for FAT32. */
const FAT32_MIN_SECTORS_FOR_DEFAULT_CLUSTERS = FAT32_MIN_SECTORS * 8.1;

const LABEL_BYTES = 11;
/** Anything but printable ASCII, the punctuation that DOS reserves, and a leading space. */
const NOT_IN_LABEL = /[^ -~]|[*?.,;:/\\|+=<>[\]"]|^ /gu;
const OCTAL = /^[0-7]+$/;

const labelling: Labelling = {
  maxBytes: LABEL_BYTES,
  problem(label) {
    const forbidden = label.match(NOT_IN_LABEL)?.[0];
    if (forbidden === undefined) {
      return undefined;
    }
    return `a label of vfat cannot ${forbidden === " " ? "begin with" : "hold"} ${JSON.stringify(forbidden)}`;
  },
  fromPartitionName(name) {
    const label = name.replace(NOT_IN_LABEL, "_").slice(0, LABEL_BYTES).trimEnd();
    if (label === name) {
      return { label };
    }
    return { label, warning: `is not a valid FAT label, so the label will be ${JSON.stringify(label)}` };
  },
  tool: "fatlabel",
  args: (device, label) => (label === "" ? ["--reset", device] : ["--", device, label]),
  whileMounted: "by-device",
};

/** What FAT16 and FAT32 have in common, which is all but how they are made. */
const vfat: Omit<MakeableFilesystem, "name" | "partedType" | "mkfs"> = {
  type: "vfat",
  debianPackage: "dosfstools",
  label: labelling,
  lacksUnixMetadata: true,
  skipsXattrs: true,
  lacksLargeFiles: true,
  firmwareCanRead: true,
  mayHoldBootMenu: true,
  knownMountOptions: {
    names: `
      uid gid umask dmask fmask codepage iocharset shortname utf8 flush discard errors tz time_offset showexec
      quiet check allow_utime`,
    values: { umask: OCTAL, dmask: OCTAL, fmask: OCTAL },
  },
  // FAT has no permissions of its own, and a boot partition is for root alone.
  defaultMountOptions: (target) =>
    ["/boot/efi", "/efi", "/boot"].includes(target) ? "umask=0077" : undefined,
  needsFsckAtBoot: true,
  readSize(bootSector) {
    const sectorSize = bootSector.readUInt16LE(0x0b);
    // The 16-bit count is zero where the 32-bit one is needed.
    const sectors = bootSector.readUInt16LE(0x13) || bootSector.readUInt32LE(0x20);
    return { bytes: sectors * sectorSize };
  },
};

function mkfsOptions(fatBits: 16 | 32, label: string): string[] {
  return ["-I", "-F", String(fatBits), ...labelOption("-n", label)];
}

function sectorsOf({ bytes, sectorSize }: Geometry): number {
  return bytes / sectorSize;
}

/** On large sectors even an ordinary ESP is too small for FAT32, so it becomes the FAT16 that firmware can read. */
function fallsBackToFat16(device: Geometry): boolean {
  const sectors = sectorsOf(device);
  return device.sectorSize > 512 && sectors >= FAT16_MIN_SECTORS && sectors < FAT32_MIN_SECTORS;
}

export const fat16: MakeableFilesystem = {
  ...vfat,
  name: "fat16",
  partedType: "fat16",
  mkfs: {
    tool: "mkfs.fat",
    options: (label) => mkfsOptions(16, label),
    minBytes: (sectorSize) => (sectorSize > 512 ? 64 * MiB : 8208 * KiB),
    maxBytes: (sectorSize) => 4095 * MiB * (sectorSize / 512),
  },
};

export const fat32: MakeableFilesystem = {
  ...vfat,
  name: "fat32",
  partedType: "fat32",
  mkfs: {
    tool: "mkfs.fat",
    // mkfs.fat picks the sectors in a cluster (-s) whatever their size, which leaves too few clusters of large ones.
    options(label, device) {
      const sectors = sectorsOf(device);
      if (fallsBackToFat16(device)) {
        return [...mkfsOptions(16, label), "-s", sectors > FAT16_MAX_SINGLE_SECTOR_CLUSTERS ? "2" : "1"];
      }
      const clusterOption = sectors < FAT32_MIN_SECTORS_FOR_DEFAULT_CLUSTERS ? ["-s", "1"] : [];
      return [...mkfsOptions(32, label), ...clusterOption];
    },
    minBytes: (sectorSize) => (sectorSize > 512 ? 192 : 52) * KiB,
    warning(device) {
      if (sectorsOf(device) >= FAT32_MIN_SECTORS) {
        return undefined;
      }
      const outcome = fallsBackToFat16(device)
        ? "so it gets FAT16"
        : "which firmware may not read; use fat16";
      return `is too small for a proper FAT32, ${outcome}`;
    },
  },
};

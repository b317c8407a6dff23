export const FILESYSTEMS = [
  "btrfs",
  "ext2",
  "ext3",
  "ext4",
  "fat16",
  "fat32",
  "linux-swap",
  "ntfs",
  "reiserfs",
  "udf",
  "xfs",
] as const;

export type Filesystem = (typeof FILESYSTEMS)[number];

/** What blkid, mount and fstab call a filesystem. */
export function typeOf(filesystem: Filesystem): string {
  if (filesystem === "fat16" || filesystem === "fat32") {
    return "vfat";
  }
  return filesystem === "linux-swap" ? "swap" : filesystem;
}

const LABEL_BYTES: Readonly<Record<string, number>> = {
  btrfs: 254,
  ext2: 16,
  ext3: 16,
  ext4: 16,
  ntfs: 128,
  reiserfs: 16,
  swap: 15,
  udf: 126,
  vfat: 11,
  xfs: 12,
};

const NOT_IN_FAT_LABEL = /[^ -~]|[*?.,;:/\\|+=<>[\]"]|^ /gu;

/** Why a filesystem of this type cannot have this label. */
export function labelProblem(type: string, label: string): string | undefined {
  const limit = LABEL_BYTES[type];
  const bytes = Buffer.byteLength(label);
  if (limit !== undefined && bytes > limit) {
    return `a label of ${type} has at most ${limit} bytes, and this has ${bytes}`;
  }
  const [forbidden] = (type === "vfat" && label.match(NOT_IN_FAT_LABEL)) || [];
  if (forbidden) {
    return `a label of vfat cannot ${forbidden === " " ? "begin with" : "hold"} ${JSON.stringify(forbidden)}`;
  }
  return undefined;
}

/** The label that a partition's name gives its filesystem. FAT's rules are too tight to impose on names. */
export function labelFromName(filesystem: Filesystem, name: string): string {
  if (typeOf(filesystem) !== "vfat") {
    return name;
  }
  return name.replace(NOT_IN_FAT_LABEL, "_").slice(0, LABEL_BYTES.vfat).trimEnd();
}

/** Why the filesystem that is there cannot be given this label. Some tools take less than mkfs does. */
export function relabelProblem(type: string, label: string): string | undefined {
  if (!Object.hasOwn(LABEL_BYTES, type)) {
    return `it holds ${type}, which is not a filesystem that can be labelled`;
  }
  if (type === "xfs" && /[\s"'\\]/.test(label)) {
    return "xfs cannot be relabelled with spaces, quotes or backslashes";
  }
  if (type === "ntfs" && label.startsWith("-")) {
    return "ntfs cannot be relabelled with a leading -";
  }
  return labelProblem(type, label);
}

/** FAT32 has at least 65525 clusters; firmware takes one with fewer for a FAT16. With its tables, that is this many sectors. */
export const FAT32_LEAST_SECTORS = 66_600;
const FAT16_LEAST_SECTORS = 4200;

/** On large sectors even an ordinary ESP is too small for FAT32, so it becomes the FAT16 that firmware can read. */
export function fitFilesystem(filesystem: Filesystem, bytes: number, sectorSize: number): Filesystem {
  const sectors = bytes / sectorSize;
  return filesystem === "fat32" &&
    sectorSize > 512 &&
    sectors < FAT32_LEAST_SECTORS &&
    sectors >= FAT16_LEAST_SECTORS
    ? "fat16"
    : filesystem;
}

// Reads and switches GRUB's sectors on a BIOS disk. grub-install overwrites the running core in place, so a power cut
// in it leaves no loader. Here the new core goes beside the old one, and the boot sector is then pointed at it.
// The offsets are those of GRUB's include/grub/i386/pc/boot.h and include/grub/offsets.h.

import { InstallerError } from "../../../core/errors.ts";
import { MiB } from "../../../core/sizes.ts";
import { contains, type Extent, overlaps } from "../../../disk-model/ranges.ts";
import type { BlockDevice } from "../../../system/block/device.ts";
import { readRaw } from "../../../system/block/raw.ts";
import { BOOT_CODE } from "../../../system/block/tables/mbr.ts";
import { readTable } from "../../../system/block/tables/open.ts";
import { type Edit, zeroing } from "../../../system/block/tables/stored-table.ts";

const SECTOR = 512;
/** In the boot sector: where the core starts. */
const CORE_SECTOR_FIELD = 0x5c;
/** In the boot sector, what grub-install suits to the disk: the BIOS parameter block, the drive, and its check. */
const DISK_FIELDS: readonly Extent[] = [
  { start: 0x03, end: 0x5a },
  { start: 0x64, end: 0x68 },
];
/** The core's first sector ends with a list of where the rest lies, which is read backwards. */
const LIST_ENTRY_BYTES = 12;
const LAST_LIST_ENTRY = SECTOR - LIST_ENTRY_BYTES;
/** A core is loaded below 1 MiB. */
const MAX_CORE_BYTES = MiB;
/** grub-install patches the first two sectors, and appends error correction. The rest is as in core.img. */
const PATCHED_BYTES = 2 * SECTOR;
const CORE_FIELDS = { compressedBytes: 0x208, uncompressedBytes: 0x20c, correctionBytes: 0x210 };
/** What precedes the stream in a .lzma file: the properties that GRUB uses, and a dictionary of 64 KiB. */
const LZMA_PROPERTIES = Buffer.of(0x5d, 0, 0, 1, 0);

export interface EmbeddedCore {
  readonly bytes: Buffer;
  readonly extents: readonly Extent[];
}

/** The core that a disk's boot sector starts, if that sector is GRUB's. */
export function readCore(disk: BlockDevice): EmbeddedCore | undefined {
  const bootSector = readRaw(disk.path, 0, SECTOR);
  if (disk.sectorSize !== SECTOR || !bootSector.includes("GRUB ")) {
    return undefined;
  }
  const extentAt = (sector: bigint, count: number): Extent => ({
    start: Number(sector) * SECTOR,
    end: (Number(sector) + count) * SECTOR,
  });
  const first = extentAt(bootSector.readBigUInt64LE(CORE_SECTOR_FIELD), 1);
  if (first.start === 0 || first.end > disk.bytes) {
    return undefined;
  }

  const list = readRaw(disk.path, first.start, SECTOR);
  const extents = [first];
  for (
    let entry = LAST_LIST_ENTRY;
    entry > 0 && list.readUInt16LE(entry + 8) > 0;
    entry -= LIST_ENTRY_BYTES
  ) {
    extents.push(extentAt(list.readBigUInt64LE(entry), list.readUInt16LE(entry + 8)));
  }
  const total = extents.reduce((sum, { start, end }) => sum + end - start, 0);
  if (total <= PATCHED_BYTES || total > MAX_CORE_BYTES || extents.some(({ end }) => end > disk.bytes)) {
    return undefined;
  }
  const bytes = Buffer.concat(extents.map(({ start, end }) => readRaw(disk.path, start, end - start)));
  return { bytes, extents };
}

export function isCopyOf({ bytes }: EmbeddedCore, coreImage: Buffer): boolean {
  const unpatched = coreImage.subarray(PATCHED_BYTES);
  return unpatched.length > 0 && bytes.subarray(PATCHED_BYTES, coreImage.length).equals(unpatched);
}

/** The compressed part of a core that grub-install embedded, as a .lzma file. It holds the core's prefix. */
export function asLzmaFile({ bytes }: EmbeddedCore): Buffer {
  const end = bytes.length - bytes.readUInt32LE(CORE_FIELDS.correctionBytes);
  const length = Buffer.alloc(8);
  length.writeUInt32LE(bytes.readUInt32LE(CORE_FIELDS.uncompressedBytes));
  const stream = bytes.subarray(end - bytes.readUInt32LE(CORE_FIELDS.compressedBytes), end);
  return Buffer.concat([LZMA_PROPERTIES, length, stream]);
}

/** Writes the new core, then the boot sector, and then clears the old core to make room for the next. */
export function switchEdit(disk: BlockDevice, old: EmbeddedCore, bootImage: Buffer, coreImage: Buffer): Edit {
  const core = Buffer.alloc(Math.ceil(coreImage.length / SECTOR) * SECTOR);
  coreImage.copy(core);
  const offset = freePlace(disk, old, core.length);
  core.writeBigUInt64LE(BigInt(offset / SECTOR + 1), LAST_LIST_ENTRY);
  core.writeUInt16LE(core.length / SECTOR - 1, LAST_LIST_ENTRY + 8);

  const oldBootSector = readRaw(disk.path, 0, SECTOR);
  const bootCode = Buffer.from(bootImage.subarray(BOOT_CODE.start, BOOT_CODE.end));
  for (const { start, end } of DISK_FIELDS) {
    oldBootSector.copy(bootCode, start, start, end);
  }
  bootCode.writeBigUInt64LE(BigInt(offset / SECTOR), CORE_SECTOR_FIELD);
  return [[{ offset, bytes: core }], [{ offset: 0, bytes: bootCode }], old.extents.map(zeroing)];
}

/** A BIOS boot partition is all GRUB's. Others write to the gap after an MBR too, so only its blank sectors are taken. */
function freePlace(disk: BlockDevice, old: EmbeddedCore, bytes: number): number {
  const table = readTable(disk);
  const partitions = table?.partitions ?? [];
  const isGap = table?.type === "msdos";
  const areas = isGap
    ? [{ start: SECTOR, end: Math.min(...partitions.map(({ start }) => start), disk.bytes) }]
    : partitions.filter(({ role }) => role === "bios_grub");
  const area = areas.find((candidate) => old.extents.every((extent) => contains(candidate, extent)));

  const blank = Buffer.alloc(bytes);
  for (let start = area?.start ?? 0; area && start + bytes <= area.end; start += SECTOR) {
    const isTaken = old.extents.some((extent) => overlaps(extent, { start, end: start + bytes }));
    if (!isTaken && (!isGap || readRaw(disk.path, start, bytes).equals(blank))) {
      return start;
    }
  }
  throw new InstallerError("machine", `${disk.path} has no room for a second GRUB beside the one in use`, {
    hint: `grub-install ${disk.path} replaces it in place, which a power cut must not interrupt`,
  });
}

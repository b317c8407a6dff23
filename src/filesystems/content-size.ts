import { KiB } from "../core/sizes.ts";
import { readRaw } from "../system/block/raw.ts";

const u64 = (head: Buffer, offset: number): number => Number(head.readBigUInt64LE(offset));

/** A count of blocks, whose upper half lies apart, in bytes. */
function extCount(head: Buffer, low: number, high: number): number {
  const superblock = head.subarray(1024);
  const is64bit = (superblock.readUInt32LE(0x60) & 0x80) !== 0;
  const blocks = superblock.readUInt32LE(low) + (is64bit ? superblock.readUInt32LE(high) * 2 ** 32 : 0);
  return blocks * 1024 * 2 ** superblock.readUInt32LE(0x18);
}

const extSize = (head: Buffer): number => extCount(head, 0x04, 0x150);
const extUsed = (head: Buffer): number => extSize(head) - extCount(head, 0x0c, 0x158);

/** From each superblock. blkid reports these only from util-linux 2.39, and not for all. */
const SIZE_READERS: Readonly<Record<string, (head: Buffer) => number>> = {
  // This device's share, not the total of a filesystem with several.
  btrfs: (head) => u64(head, 64 * KiB + 0xd1),
  ext2: extSize,
  ext3: extSize,
  ext4: extSize,
  // The backup boot sector follows the last counted one.
  ntfs: (head) => (u64(head, 0x28) + 1) * head.readUInt16LE(0x0b),
  reiserfs: (head) => head.readUInt32LE(64 * KiB) * head.readUInt16LE(64 * KiB + 44),
  // The signature ends the first page.
  swap: (head) => (head.readUInt32LE(1028) + 1) * (head.indexOf("SWAPSPACE2") + 10),
  vfat: (head) => (head.readUInt16LE(0x13) || head.readUInt32LE(0x20)) * head.readUInt16LE(0x0b),
  xfs: (head) => Number(head.readBigUInt64BE(8)) * head.readUInt32BE(4),
};

/** As of the last unmount. */
const USE_READERS: Readonly<Record<string, (head: Buffer) => number>> = {
  btrfs: (head) => u64(head, 64 * KiB + 0x78),
  ext2: extUsed,
  ext3: extUsed,
  ext4: extUsed,
  xfs: (head) => Number(head.readBigUInt64BE(8) - head.readBigUInt64BE(144)) * head.readUInt32BE(4),
};

/** How far from its start the content of a device reaches, and how much is in use, where it says so; LUKS does not. */
export function contentSize(
  device: string,
  offset: number,
  type: string,
): { bytes?: number; usedBytes?: number } {
  const reader = SIZE_READERS[type];
  if (!reader) {
    return {};
  }
  const head = readRaw(device, offset, 68 * KiB);
  return { bytes: reader(head), usedBytes: USE_READERS[type]?.(head) };
}

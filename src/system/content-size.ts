import { closeSync, openSync, readSync } from "node:fs";
import { KiB } from "../core/sizes.ts";

const u64 = (head: Buffer, offset: number): number => Number(head.readBigUInt64LE(offset));

function extSize(head: Buffer): number {
  const superblock = head.subarray(1024);
  const is64bit = (superblock.readUInt32LE(0x60) & 0x80) !== 0;
  const blocks = superblock.readUInt32LE(0x04) + (is64bit ? superblock.readUInt32LE(0x150) * 2 ** 32 : 0);
  return blocks * 1024 * 2 ** superblock.readUInt32LE(0x18);
}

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

/** How many bytes from its start the content of a device reaches. Undefined where it has no stated end, as LUKS. */
export function contentSize(device: string, offset: number, type: string): number | undefined {
  const reader = SIZE_READERS[type];
  if (!reader) return undefined;
  const head = Buffer.alloc(68 * KiB);
  const fd = openSync(device, "r");
  try {
    readSync(fd, head, 0, head.length, offset);
  } finally {
    closeSync(fd);
  }
  return reader(head);
}

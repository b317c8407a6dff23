import { KiB, MiB } from "../../core/sizes.ts";
import { type FilesystemSize, labelOption, type MakeableFilesystem } from "../filesystem.ts";

/** Reads fields of the kernel's `struct f2fs_super_block`. The blocks in use are counted elsewhere, in the checkpoint. */
function readSize(head: Buffer): FilesystemSize {
  const superblock = head.subarray(KiB);
  const blockBytes = 2 ** superblock.readUInt32LE(16);
  const blocksPerSegment = 2 ** superblock.readUInt32LE(20);
  const totalBlocks = Number(superblock.readBigUInt64LE(36));
  const blocksBeforeSegments = superblock.readUInt32LE(72);
  const segmentsOnFirstDevice = superblock.readUInt32LE(2265);

  // Only a filesystem that spans several devices lists them, and only the first of those has a superblock.
  const spansDevices = segmentsOnFirstDevice > 0;
  const blocks = spansDevices ? blocksBeforeSegments + segmentsOnFirstDevice * blocksPerSegment : totalBlocks;
  return { bytes: blocks * blockBytes };
}

export const f2fs: MakeableFilesystem = {
  name: "f2fs",
  type: "f2fs",
  partedType: "f2fs",
  debianPackage: "f2fs-tools",
  mkfs: {
    tool: "mkfs.f2fs",
    options: (label) => ["-f", "-q", ...labelOption("-l", label)],
    minBytes: () => 52 * MiB,
  },
  label: {
    // The superblock has room for 512 UTF-16 units, but the tools count the bytes of their argument.
    maxBytes: 512,
    tool: "f2fslabel",
    args: (device, label) => ["--", device, label],
    whileMounted: "never",
  },
  knownMountOptions: {
    // Without norecovery, which ext4, XFS and btrfs take too: naming it here would have the plan refuse it for them.
    names: `
      acl user_xattr active_logs age_extent_cache alloc_mode atgc background_gc barrier checkpoint checkpoint_merge
      compress_algorithm compress_cache compress_chksum compress_extension compress_log_size compress_mode
      data_flush disable_ext_identify disable_roll_forward discard discard_unit errors extent_cache fastboot
      flush_merge fsync_mode gc_merge heap no_heap inline_data inline_dentry inline_xattr inline_xattr_size
      inlinecrypt io_bits memory mode quota usrquota grpquota prjquota usrjquota grpjquota prjjquota jqfmt
      reserve_root resuid resgid`,
    values: {
      alloc_mode: /^(default|reuse)$/,
      background_gc: /^(on|off|sync)$/,
      compress_algorithm: /^(lzo|lzo-rle|lz4|zstd)(:-?\d+)?$/,
      fsync_mode: /^(posix|strict|nobarrier)$/,
    },
  },
  noReplayOption: "norecovery",
  // mkfs reserves segments for garbage collection, and their number grows with the square root of the size.
  // Fitted to the checkpoint's user_block_count after mkfs.f2fs 1.15.
  usableBytes: (sizeBytes) => Math.max(0, sizeBytes - (10 + 4.8 * Math.sqrt(sizeBytes / MiB)) * MiB),
  readSize,
};

import { KiB } from "../../core/sizes.ts";
import { readRaw } from "../../system/block/raw.ts";
import { LONG_TIMEOUT_SECONDS } from "../../system/exec/run.ts";
import { HEAD_BYTES, labelOption, type MakeableFilesystem, type Resizer } from "../filesystem.ts";
import {
  cannotResize,
  notUnmountedCleanly,
  parseMinimum,
  RESIZE_RUN_OPTIONS,
  SHUT_DOWN_HINT,
} from "../resizing.ts";

const INCOMPAT_RECOVER = 0x4;
const INCOMPAT_64BIT = 0x80;
const STATE_CLEAN = 1;
const E2FSCK_CORRECTED_ERRORS = 1;

/** Reads fields of the kernel's `struct ext4_super_block`. */
function parseSuperblock(head: Buffer) {
  const superblock = head.subarray(KiB);
  const incompatibleFeatures = superblock.readUInt32LE(0x60);
  // The upper half of a block count lies apart from the lower, and is valid only with the 64bit feature.
  const blockCount = (lowOffset: number, highOffset: number): number => {
    const high = incompatibleFeatures & INCOMPAT_64BIT ? superblock.readUInt32LE(highOffset) : 0;
    return superblock.readUInt32LE(lowOffset) + high * 2 ** 32;
  };
  return {
    blockBytes: KiB * 2 ** superblock.readUInt32LE(0x18),
    totalBlocks: blockCount(0x04, 0x150),
    freeBlocks: blockCount(0x0c, 0x158),
    state: superblock.readUInt16LE(0x3a),
    needsRecovery: (incompatibleFeatures & INCOMPAT_RECOVER) !== 0,
  };
}

const readSuperblock = (device: string) => parseSuperblock(readRaw(device, 0, HEAD_BYTES));

const resizer: Resizer = {
  tools: ["e2fsck", "resize2fs"],
  async check(host, device) {
    const { needsRecovery, state } = readSuperblock(device);
    if (needsRecovery || state !== STATE_CLEAN) {
      throw notUnmountedCleanly(`${SHUT_DOWN_HINT}, or run e2fsck`);
    }
    const { status } = await host.run(["e2fsck", "-f", "-n", device], {
      accept: "all",
      seconds: LONG_TIMEOUT_SECONDS,
    });
    if (status !== 0) {
      throw cannotResize("it has errors", "run e2fsck -f on it");
    }
  },
  async minBytes(host, device) {
    const { stdout } = await host.run(["resize2fs", "-P", "-f", device], { seconds: LONG_TIMEOUT_SECONDS });
    const blocks = parseMinimum(stdout, /minimum size.*: (\d+)/, "resize2fs");
    return blocks * readSuperblock(device).blockBytes;
  },
  async resize(host, device, bytes) {
    // resize2fs refuses a filesystem that has not been checked since it was last mounted.
    await host.run(["e2fsck", "-f", "-p", device], {
      accept: [E2FSCK_CORRECTED_ERRORS],
      seconds: LONG_TIMEOUT_SECONDS,
    });
    await host.run(["resize2fs", device, `${Math.floor(bytes / KiB)}K`], RESIZE_RUN_OPTIONS);
  },
};

/** What ext2, ext3 and ext4 have in common. */
function ext(name: string): MakeableFilesystem {
  return {
    name,
    type: name,
    partedType: name,
    debianPackage: "e2fsprogs",
    mkfs: {
      tool: `mkfs.${name}`,
      options: (label) => ["-F", "-q", ...labelOption("-L", label)],
      minBytes: (sectorSize) => (sectorSize > 512 ? 224 : 104) * KiB,
      omittedFeatures: [
        // GRUB before 2.12 takes a filesystem with this for an unknown one.
        { option: "-O", value: "^metadata_csum_seed", knownSince: "1.43" },
        // e2fsck before 1.47 fails on this, and so stops the boot.
        { option: "-O", value: "^orphan_file", knownSince: "1.47" },
      ],
    },
    label: {
      maxBytes: 16,
      tool: "e2label",
      args: (device, label) => [device, label],
      whileMounted: "by-device",
    },

    mayHoldBootMenu: true,
    knownMountOptions: {
      names: `
        acl user_xattr errors data data_err commit barrier discard delalloc auto_da_alloc journal_checksum
        journal_async_commit journal_ioprio stripe quota usrquota grpquota prjquota usrjquota grpjquota jqfmt grpid
        bsdgroups sysvgroups resuid resgid init_itable block_validity dioread_lock dioread_nolock dax i_version
        inlinecrypt max_batch_time min_batch_time inode_readahead_blks mbcache`,
      values: {
        commit: /^\d+$/,
        data: /^(journal|ordered|writeback)$/,
        errors: /^(continue|remount-ro|panic)$/,
      },
    },
    defaultMountOptions: (target) => (["/", "/boot"].includes(target) ? "errors=remount-ro" : undefined),
    needsFsckAtBoot: true,
    readSize(head) {
      const { blockBytes, totalBlocks, freeBlocks } = parseSuperblock(head);
      return { bytes: totalBlocks * blockBytes, usedBytes: (totalBlocks - freeBlocks) * blockBytes };
    },
    resizer,
  };
}

export const ext2 = ext("ext2");
export const ext3: MakeableFilesystem = { ...ext("ext3"), noReplayOption: "norecovery" };
// Of the three, only ext4 has fallocate, with which swap files are made.
export const ext4: MakeableFilesystem = { ...ext("ext4"), noReplayOption: "norecovery", swapFiles: {} };

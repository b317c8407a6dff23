import { KiB } from "../../core/sizes.ts";
import { labelOption, type MakeableFilesystem } from "../filesystem.ts";

export const reiserfs: MakeableFilesystem = {
  name: "reiserfs",
  type: "reiserfs",
  partedType: "reiserfs",
  debianPackage: "reiserfsprogs",
  mkfs: {
    tool: "mkfs.reiserfs",
    // With a single -f it still asks for confirmation.
    options: (label) => ["-f", "-f", "-q", ...labelOption("-l", label)],
    minBytes: () => 32848 * KiB,
  },
  label: {
    maxBytes: 16,
    tool: "reiserfstune",
    args: (device, label) => ["-l", label, device],
    whileMounted: "never",
  },
  needsFsckAtBoot: true,
  readSize(head) {
    const superblock = head.subarray(64 * KiB);
    const blocks = superblock.readUInt32LE(0);
    const blockBytes = superblock.readUInt16LE(44);
    return { bytes: blocks * blockBytes };
  },
};

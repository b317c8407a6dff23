import { MiB } from "../../core/sizes.ts";
import { LONG_TIMEOUT_SECONDS } from "../../system/exec/run.ts";
import { mountTemporarily } from "../../system/mount/temporary-mounts.ts";
import { labelOption, type MakeableFilesystem, type Resizer } from "../filesystem.ts";
import { notUnmountedCleanly, RESIZE_RUN_OPTIONS } from "../resizing.ts";

/** XFS only grows, and always to fill its device. */
const resizer: Resizer = {
  tools: ["xfs_logprint", "xfs_growfs"],
  mounts: true,
  async check(host, device) {
    let isDirty = false;
    const onStdout = (line: string): void => {
      isDirty ||= line.includes("<DIRTY>");
    };
    await host.run(["xfs_logprint", "-t", device], { onStdout, seconds: LONG_TIMEOUT_SECONDS });
    if (isDirty) {
      throw notUnmountedCleanly();
    }
  },
  resize: (host, device) =>
    host.withCleanupScope(async () => {
      const folder = await mountTemporarily(host, ["-t", "xfs", device]);
      await host.run(["xfs_growfs", "-d", folder], RESIZE_RUN_OPTIONS);
    }),
};

export const xfs: MakeableFilesystem = {
  name: "xfs",
  type: "xfs",
  partedType: "xfs",
  debianPackage: "xfsprogs",
  mkfs: {
    tool: "mkfs.xfs",
    options: (label) => ["-f", "-q", ...labelOption("-L", label)],
    minBytes: () => 300 * MiB,
    // A kernel or a GRUB that is older than one of these refuses the whole filesystem.
    omittedFeatures: [
      { option: "-i", value: "nrext64=0", knownSince: "5.19" },
      { option: "-i", value: "exchange=0", knownSince: "6.10" },
      { option: "-n", value: "parent=0", knownSince: "6.10" },
    ],
  },
  label: {
    maxBytes: 12,
    // Not xfs_admin, a shell script that would evaluate the label. To xfs_db, "--" is the empty label.
    tool: "xfs_db",
    args: (device, label) => ["-x", "-c", `label ${label || "--"}`, device],
    toolProblem: (label) =>
      /[\s"'\\]/.test(label) ? "xfs cannot be relabelled with spaces, quotes or backslashes" : undefined,
    whileMounted: "never",
  },
  mayHoldBootMenu: true,
  knownMountOptions: {
    names: `
      allocsize attr2 dax discard grpid bsdgroups sysvgroups filestreams inode32 inode64 largeio logbufs logbsize
      logdev rtdev align uuid quota uquota usrquota gquota grpquota pquota prjquota uqnoenforce gqnoenforce
      pqnoenforce sunit swidth swalloc wsync`,
  },
  noReplayOption: "norecovery",
  readSize(superblock) {
    const blockBytes = superblock.readUInt32BE(4);
    const totalBlocks = superblock.readBigUInt64BE(8);
    const freeBlocks = superblock.readBigUInt64BE(144);
    return {
      bytes: Number(totalBlocks) * blockBytes,
      usedBytes: Number(totalBlocks - freeBlocks) * blockBytes,
    };
  },
  resizer,
  swapFiles: {},
};

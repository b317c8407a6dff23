import { InstallerError } from "../core/errors.ts";
import type { Secret } from "../core/secret.ts";
import { formatBytes, KiB, MiB } from "../core/sizes.ts";
import type { Layout } from "../disk-model/layout.ts";
import { NotFoundError } from "../disk-model/missing.ts";
import { type Block, innermost, isLogicalVolume, LUKS, UNREAD } from "../disk-model/model.ts";
import { type Filesystem, relabelProblem, typeOf } from "./registry.ts";

const LUKS2_HEADER = 16 * MiB;

/** The least that each mkfs takes, found by bisection with Debian 12's. */
function smallest(filesystem: Filesystem, sectorSize: number): number {
  const large = sectorSize > 512;
  return {
    btrfs: 109 * MiB,
    ext2: (large ? 224 : 104) * KiB,
    ext3: (large ? 224 : 104) * KiB,
    ext4: (large ? 224 : 104) * KiB,
    fat16: large ? 64 * MiB : 8208 * KiB,
    fat32: (large ? 192 : 52) * KiB,
    "linux-swap": 40 * KiB,
    ntfs: 1028 * KiB,
    reiserfs: 32848 * KiB,
    udf: (large ? 112 : 48) * KiB,
    xfs: 300 * MiB,
  }[filesystem];
}

export function formatBlock(
  layout: Layout,
  block: Block,
  filesystem: Filesystem | "none",
  label: string | undefined,
  password: Secret | undefined,
): void {
  if (isLogicalVolume(block) && block.type.endsWith("-pool")) {
    throw new InstallerError("recipe", `${block.id} is a pool, and holds volumes, not a filesystem`);
  }
  layout.erase(block);
  const encrypted = password !== undefined;
  let inner = block;
  if (encrypted) {
    inner = {
      id: `${block.id} (decrypted)`,
      bytes: block.bytes - LUKS2_HEADER,
      sectorSize: block.sectorSize,
      above: [],
      below: block,
      isNew: true,
    };
    block.content = { type: LUKS, version: "2", isNew: true, password };
    block.above = [inner];
  }
  if (filesystem !== "none") {
    inner.content = { type: typeOf(filesystem), label: label || undefined, bytes: inner.bytes, isNew: true };
  }

  const least =
    (filesystem === "none" ? MiB : smallest(filesystem, block.sectorSize)) + block.bytes - inner.bytes;
  const most = filesystem === "fat16" ? 4095 * MiB * (block.sectorSize / 512) : Number.POSITIVE_INFINITY;
  const limit =
    block.bytes < least
      ? `at least ${formatBytes(least)}`
      : inner.bytes > most && `at most ${formatBytes(most)}`;
  // A share of a group that was already too small comes to nothing, which is no new fault.
  if (!limit || (isLogicalVolume(block) && block.bytes === 0)) {
    return;
  }
  const what = `${filesystem}${encrypted ? " inside LUKS" : ""}`;
  layout.faults.push(
    new InstallerError("recipe", `${block.id} has ${formatBytes(block.bytes)}, and ${what} takes ${limit}`),
  );
}

/** Gives the type of the filesystem that gets the label. */
export function relabelBlock(block: Block, label: string): string {
  const inner = innermost(block);
  if (!inner) {
    throw new InstallerError("recipe", `${block.id} is encrypted and not open`, {
      hint: "open it with cryptsetup first",
    });
  }
  if (!inner.content) {
    throw new NotFoundError("recipe", `${block.id} has no filesystem to label`);
  }
  const problem = inner.content.type !== UNREAD && relabelProblem(inner.content.type, label);
  if (problem) {
    throw new InstallerError("recipe", `${block.id}: ${problem}`);
  }
  if (inner.mounted && ["xfs", "ntfs", "reiserfs", "udf"].includes(inner.content.type)) {
    throw new InstallerError("machine", `${inner.content.type} cannot be relabelled while it is mounted`, {
      hint: `umount ${inner.mounted.target}`,
    });
  }
  inner.content = { ...inner.content, label: label || undefined };
  return inner.content.type;
}

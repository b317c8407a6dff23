import { statSync } from "node:fs";
import { InstallerError } from "../../core/errors.ts";
import type { Layout } from "../../disk-model/layout.ts";
import { NotFoundError } from "../../disk-model/missing.ts";
import {
  type Block,
  innermost,
  isLogicalVolume,
  isPartition,
  LUKS,
  PHYSICAL_VOLUME,
  UNREAD,
} from "../../disk-model/model.ts";
import { misvaluedOption, unknownOption } from "../../filesystems/mount-options.ts";
import type { Mountpoint } from "../../recipe/recipe.ts";
import type { SystemFiles } from "../../sources/source.ts";
import { checkCanPrompt } from "../../system/block/luks.ts";
import { deviceOf, mountsWithin } from "../../system/mount/mounts.ts";
import { ROOT_PATHS } from "../apply/mounting.ts";
import type { DiskProbe } from "../probe/disks.ts";
import { checkWritable } from "../probe/permissions.ts";
import type { PlanProblems } from "./problems.ts";
import type { Resolver } from "./setup.ts";

export interface PlannedMount {
  readonly target: string;
  readonly isRootB: boolean;
  readonly block: Block;
  readonly subvolume?: string;
  readonly where: string;
}

const NO_FILESYSTEM = /^(swap|LVM2_member|BitLocker|.*_raid_member|several .*)$/;
const NO_PERMISSIONS = ["vfat", "exfat"];

export async function planMountpoints(
  mountpoints: readonly Mountpoint[],
  resolver: Resolver,
  problems: PlanProblems,
): Promise<PlannedMount[]> {
  const mounts: PlannedMount[] = [];
  const [, rootB] = mountpoints.filter(({ target }) => target === "/");
  for (const mountpoint of mountpoints) {
    const { target, where } = mountpoint;
    const subvolume = mountpoint.subvolume?.replace(/^\//, "");
    await problems.check(where, () => {
      const block = resolver.block(mountpoint.partition);
      const twin = mounts.find(
        (other) =>
          other.subvolume === subvolume &&
          (innermost(other.block) ?? other.block) === (innermost(block) ?? block),
      );
      if (twin) {
        throw new InstallerError("recipe", `${block.id} is already mounted on ${twin.target}`);
      }
      mounts.push({ target, isRootB: mountpoint === rootB, block, subvolume, where });
      checkMountable(block, mountpoint, problems);
    });
  }
  return mounts;
}

function checkMountable(
  block: Block,
  { target, password, options, subvolume, where }: Mountpoint,
  problems: PlanProblems,
): void {
  if (block.guard?.forbidsMounting && !block.isNew) {
    throw new InstallerError("machine", `${block.id} ${block.guard.reason}`);
  }
  if (isLogicalVolume(block)) {
    problems.features.add(block.pool ? "dm-thin-pool" : "device-mapper");
    problems.tools.add("lvm");
  }
  if (subvolume) {
    problems.tools.add("btrfs");
  }
  const inner = innermost(block);
  if (!inner) {
    problems.features.add("dm-crypt");
    problems.tools.add("cryptsetup");
    if (!password) {
      checkCanPrompt(block.id);
    }
    return;
  }
  if (inner.mounted?.readOnly) {
    throw new InstallerError("machine", `${block.id} is mounted read-only on ${inner.mounted.target}`, {
      hint: `umount ${inner.mounted.target}`,
    });
  }
  const type = inner.content?.type;
  if (target === "/" && inner.content && !inner.content.isNew) {
    problems.warn(
      where,
      `${block.id} is not formatted first, so the image's files replace any that it has by the same name`,
    );
  }
  if (type === UNREAD) {
    return;
  }
  if (type === undefined) {
    throw new NotFoundError("recipe", `${block.id} will have no filesystem`, {
      hint: "format it in a setup step",
    });
  }
  if (NO_FILESYSTEM.test(type) || type === LUKS) {
    const hint =
      type === "swap"
        ? 'use a "swapon" step'
        : type === PHYSICAL_VOLUME
          ? "name a logical volume as /dev/GROUP/VOLUME"
          : undefined;
    throw new InstallerError("recipe", `${block.id} will hold ${type}, which cannot be mounted`, { hint });
  }
  problems.features.add(`filesystem:${type}`);
  if (subvolume && type !== "btrfs") {
    throw new InstallerError("recipe", `${block.id} will hold ${type}, which has no subvolumes`);
  }
  const unknown = options === undefined ? undefined : unknownOption(type, options);
  if (unknown?.isCertain) {
    throw new InstallerError("recipe", `${type} has no mount option ${unknown.name}`, {
      hint: unknown.close && `did you mean "${unknown.close}"?`,
    });
  }
  const misvalued = options === undefined ? undefined : misvaluedOption(options);
  if (misvalued) {
    throw new InstallerError("recipe", `the mount option ${misvalued} has no such value`);
  }
  if (unknown) {
    problems.warn(where, `${type} may have no mount option ${unknown.name}`);
  }
  if (target === "/" && NO_PERMISSIONS.includes(type)) {
    throw new InstallerError(
      "recipe",
      `${block.id} will hold ${type}, which has no owners or links, so it cannot be a root`,
    );
  }
  if (target !== "/boot/efi") {
    return;
  }
  if (block.content?.type !== "vfat") {
    throw new InstallerError(
      "recipe",
      `/boot/efi must be FAT for the firmware to read it, and ${block.id} will hold ${block.content?.type}`,
      {
        hint: "format it as fat32",
      },
    );
  }
  if (isPartition(block) && block.role !== "esp") {
    problems.warn(where, `${block.id} lacks the esp flag, so some firmware will not start from it`);
  }
}

/** A system that resumes does not know that its filesystems were written to meanwhile. */
export function warnIfHibernated(
  layout: Layout,
  mounts: readonly PlannedMount[],
  problems: PlanProblems,
): void {
  const sleeper = layout.blocks.find(({ content }) => content?.type === "swsuspend");
  const kept = mounts.find(({ block }) => !innermost(block)?.content?.isNew);
  if (sleeper && kept) {
    problems.warn(
      kept.where,
      `a system is hibernated on ${sleeper.id}, and would damage ${kept.block.id} if it resumed with that mounted`,
    );
  }
}

/** What an earlier run left on /mnt/a is released, if it is on the recipe's own devices. Anything else is not ours. */
export function checkMountFolders(probe: DiskProbe): void {
  for (const folder of Object.values(ROOT_PATHS)) {
    if (!statSync(folder, { throwIfNoEntry: false })?.isDirectory()) {
      checkWritable(`${folder}/.`);
    }
  }
  const mounts = Object.values(ROOT_PATHS).flatMap(mountsWithin);
  for (const mount of mounts.filter(({ parentId }) => !mounts.some(({ id }) => id === parentId))) {
    const device = deviceOf(mount);
    if (device && (probe.blockOf(device) ?? probe.blockOf(device.disk))) {
      continue;
    }
    throw new InstallerError("machine", `${mount.target} is in use: ${mount.source} is mounted there`, {
      hint: `umount --recursive ${mount.target}`,
    });
  }
}

/** A filesystem cannot be mounted where the image has a file or a symlink, or below one. */
export function checkAgainstImage(
  mounts: readonly PlannedMount[],
  image: SystemFiles | undefined,
  problems: PlanProblems,
): void {
  for (const { target, where } of mounts) {
    const obstacle = image?.nonFolderOn(target);
    if (obstacle) {
      problems.refuse(
        where,
        new InstallerError(
          "recipe",
          `nothing can be mounted on ${target}, since ${obstacle} is not a folder in the image`,
        ),
      );
    }
  }
}

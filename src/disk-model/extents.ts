// How LVM counts and allocates extents. A "run" is a range of consecutive extents on one physical volume.

import { InstallerError } from "../core/errors.ts";
import { formatMiB } from "../core/sizes.ts";
import type { Layout } from "./layout.ts";
import type { ExtentRange, PhysicalVolume, VolumeGroup } from "./model.ts";

export function extentsOn({ bytes, dataStart }: PhysicalVolume, extentBytes: number): number {
  return Math.max(0, Math.floor((bytes - dataStart) / extentBytes));
}

/** How far into its device a physical volume may hold data. */
export function usedBytes(volume: PhysicalVolume): number {
  const extentBytes = volume.group?.extentBytes;
  return extentBytes ? volume.dataStart + extentsOn(volume, extentBytes) * extentBytes : volume.bytes;
}

export function countExtents(runs: readonly ExtentRange[]): number {
  return runs.reduce((sum, { count }) => sum + count, 0);
}

export function totalExtents(group: VolumeGroup): number {
  return group.members.reduce((sum, member) => sum + extentsOn(member, group.extentBytes), 0);
}

/** The allocated runs on one physical volume, in the order of their position. */
export function runsInUse(group: VolumeGroup, member: PhysicalVolume): ExtentRange[] {
  const runs = [...group.spare, ...group.volumes.flatMap((volume) => volume.runs)];
  return runs.filter(({ on }) => on === member).sort((a, b) => a.start - b.start);
}

export function freeRuns(group: VolumeGroup): ExtentRange[] {
  return group.members.flatMap((member) => freeRunsOn(group, member));
}

function freeRunsOn(group: VolumeGroup, member: PhysicalVolume): ExtentRange[] {
  // An empty run at the end makes the space after the last allocation a gap like the others.
  const endMarker = { start: extentsOn(member, group.extentBytes), count: 0 };
  const gaps: ExtentRange[] = [];
  let position = 0;
  for (const { start, count } of [...runsInUse(group, member), endMarker]) {
    if (start > position) {
      gaps.push({ on: member, start: position, count: start - position });
    }
    position = start + count;
  }
  return gaps;
}

/**
 * Chooses `count` free extents as LVM's "normal" allocation policy does. `lastRun` is the last run of a
 * volume that grows. If the group is too small, a fault names `what`, and fewer extents are returned.
 */
export function allocate(
  layout: Layout,
  group: VolumeGroup,
  count: number,
  what: string,
  lastRun?: ExtentRange,
): ExtentRange[] {
  const free = freeRuns(group).sort((a, b) => b.count - a.count);
  const freeCount = countExtents(free);
  if (count > freeCount && !group.isInexact) {
    layout.faults.push(groupTooSmall(group, what, count, freeCount));
    group.isInexact = true;
  }

  const preferred = runsToGrowInto(free, count, lastRun);
  const allocated: ExtentRange[] = [];
  const used = new Set<ExtentRange>();
  let needed = count;
  while (needed > 0) {
    const unused = free.filter((run) => !used.has(run));
    const run = preferred.find((run) => !used.has(run)) ?? chooseRun(group, unused, needed);
    if (!run) {
      break;
    }
    const taken = Math.min(needed, run.count);
    allocated.push({ ...run, count: taken });
    used.add(run);
    needed -= taken;
  }
  return allocated;
}

/**
 * A volume that grows stays on its physical volume if it can: in the run right after `lastRun` if that
 * holds all `count` extents, and otherwise in the largest runs there. `free` is sorted largest first.
 */
function runsToGrowInto(free: readonly ExtentRange[], count: number, lastRun?: ExtentRange): ExtentRange[] {
  if (!lastRun) {
    return [];
  }
  const onSameVolume = free.filter((run) => run.on === lastRun.on);
  const adjacent = onSameVolume.find((run) => run.start === lastRun.start + lastRun.count);
  return adjacent && adjacent.count >= count ? [adjacent] : onSameVolume;
}

/**
 * The largest run of the first physical volume where one run holds all `needed` extents, or else the
 * largest run of all. `free` is sorted largest first.
 */
function chooseRun(
  group: VolumeGroup,
  free: readonly ExtentRange[],
  needed: number,
): ExtentRange | undefined {
  for (const member of group.members) {
    const largest = free.find((run) => run.on === member);
    if (largest && largest.count >= needed) {
      return largest;
    }
  }
  return free[0];
}

function groupTooSmall(group: VolumeGroup, what: string, needed: number, free: number): InstallerError {
  const amount = (extents: number): string => `${extents} (${formatMiB(extents * group.extentBytes)})`;
  return new InstallerError(
    "machine",
    `the volume group ${group.name} is too small: in extents, ${what} needs ${amount(needed)}, ${amount(free)} are free, and ${amount(needed - free)} are missing`,
    { hint: "enlarge its partition, or make a volume smaller" },
  );
}

import { InstallerError } from "../core/errors.ts";
import { formatMiB } from "../core/sizes.ts";
import type { Layout } from "./layout.ts";
import type { ExtentRange, PhysicalVolume, VolumeGroup } from "./model.ts";

// How LVM counts and hands out extents.

export function extentsOn({ bytes, dataStart }: PhysicalVolume, extentBytes: number): number {
  return Math.max(0, Math.floor((bytes - dataStart) / extentBytes));
}

/** How far into its device a physical volume may hold data. */
export function usedBytes(volume: PhysicalVolume): number {
  const extentBytes = volume.group?.extentBytes;
  return extentBytes ? volume.dataStart + extentsOn(volume, extentBytes) * extentBytes : volume.bytes;
}

export function countOf(runs: readonly ExtentRange[]): number {
  return runs.reduce((sum, { count }) => sum + count, 0);
}

export function totalExtents(group: VolumeGroup): number {
  return group.members.reduce((sum, member) => sum + extentsOn(member, group.extentBytes), 0);
}

export function runsInUse(group: VolumeGroup, member: PhysicalVolume): ExtentRange[] {
  const runs = [...group.spare, ...group.volumes.flatMap((volume) => volume.runs)];
  return runs.filter(({ on }) => on === member).sort((a, b) => a.start - b.start);
}

export function freeRuns(group: VolumeGroup): ExtentRange[] {
  return group.members.flatMap((on) => {
    const free: ExtentRange[] = [];
    let reached = 0;
    for (const { start, count } of [
      ...runsInUse(group, on),
      { start: extentsOn(on, group.extentBytes), count: 0 },
    ]) {
      if (start > reached) {
        free.push({ on, start: reached, count: start - reached });
      }
      reached = start + count;
    }
    return free;
  });
}

/**
 * Takes free extents as LVM's normal policy does: from the first physical volume whose largest free run
 * holds all that is left, else from the largest run of all. A volume that grows gets the extents right
 * after its `last` run, where enough of them are free.
 */
export function allocate(
  layout: Layout,
  group: VolumeGroup,
  count: number,
  what: string,
  last?: ExtentRange,
): ExtentRange[] {
  const free = freeRuns(group).sort((a, b) => b.count - a.count);
  const lacking = count - countOf(free);
  if (lacking > 0 && !group.isInexact) {
    const amount = (extents: number): string => `${extents} (${formatMiB(extents * group.extentBytes)})`;
    layout.faults.push(
      new InstallerError(
        "machine",
        `the volume group ${group.name} is too small: in extents, ${what} needs ${amount(count)}, ${amount(count - lacking)} are free, and ${amount(lacking)} are missing`,
        { hint: "enlarge its partition, or make a volume smaller" },
      ),
    );
    group.isInexact = true;
  }
  const adjacent = free.filter(
    (run) => run.on === last?.on && run.start === last.start + last.count && run.count >= count,
  );
  const nearby = free.filter((run) => run.on === last?.on);
  const runs: ExtentRange[] = [];
  const unused = new Set([...adjacent, ...nearby, ...free]);
  for (let left = count; left > 0 && unused.size > 0; left = count - countOf(runs)) {
    const [first] = unused;
    const whole = group.members.flatMap(
      (member) => free.find((run) => unused.has(run) && run.on === member && run.count >= left) ?? [],
    );
    const run = (first?.on === last?.on ? first : (whole[0] ?? first)) as ExtentRange;
    unused.delete(run);
    runs.push({ ...run, count: Math.min(left, run.count) });
  }
  return runs;
}

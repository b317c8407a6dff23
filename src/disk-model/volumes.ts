import { InstallerError } from "../core/errors.ts";
import { KiB, MiB } from "../core/sizes.ts";
import { allocate, countOf, freeRuns, totalExtents } from "./extents.ts";
import type { Layout } from "./layout.ts";
import type { LogicalVolume, VolumeGroup } from "./model.ts";

// What LVM's commands for logical volumes do to the model.

const RESERVED =
  /^(snapshot|pvmove|\.\.?$)|_(cdata|cmeta|corig|cpool|cvol|wcorig|mimage|mlog|pmspare|rimage|rmeta|tdata|tmeta|vdata|vorigin|imeta|iorig)/;
/** For the names of a group and a volume together. */
const LONGEST_NAMES = 124;

const FEWEST_DEVICES: readonly [RegExp, number][] = [
  [/^raid6/, 5],
  [/^raid10$/, 4],
  [/^raid[45]/, 3],
  [/^(raid|mirror)/, 2],
];

/** A size in bytes, or a share such as `100%FREE`. */
export type Amount = number | string;

function refusal(message: string): InstallerError {
  return new InstallerError("recipe", message);
}

function checkVolumeName(group: VolumeGroup, name: string): void {
  const [reserved] = RESERVED.exec(name) ?? [];
  if (reserved) {
    throw refusal(`LVM reserves names with "${reserved}"`);
  }
  if (group.name.length + name.length > LONGEST_NAMES) {
    throw refusal(`the names of a group and a volume have at most ${LONGEST_NAMES} characters together`);
  }
  const twin = group.volumes.find((volume) => volume.name === name);
  if (twin) {
    throw new InstallerError(
      twin.isNew ? "recipe" : "machine",
      `the volume group ${group.name} already has a volume ${name}`,
    );
  }
}

function addVolume(group: VolumeGroup, name: string, type: string, extents: number): LogicalVolume {
  const volume: LogicalVolume = {
    id: `/dev/${group.name}/${name}`,
    bytes: extents * group.extentBytes,
    sectorSize: group.members[0]?.block.sectorSize ?? 512,
    above: [],
    isNew: true,
    name,
    group,
    type,
    runs: [],
  };
  group.volumes.push(volume);
  return volume;
}

function extentsFor(group: VolumeGroup, amount: Amount): number {
  if (typeof amount === "number") {
    return Math.ceil(amount / group.extentBytes);
  }
  const free = countOf(freeRuns(group));
  const [percent, base = ""] = amount.toUpperCase().split("%");
  // A share is an upper limit: LVM gives what there is.
  const extents = Math.min(
    free,
    Math.floor(((base === "FREE" ? free : totalExtents(group)) * Number(percent)) / 100),
  );
  if (extents > 0 || group.isInexact) {
    return extents;
  }
  throw new InstallerError(
    "machine",
    `${amount} of the volume group ${group.name} is less than one extent; ${free} are free`,
  );
}

export function createVolume(
  layout: Layout,
  group: VolumeGroup,
  name: string,
  type: string,
  amount: Amount,
): void {
  checkVolumeName(group, name);
  const fewest = FEWEST_DEVICES.find(([pattern]) => pattern.test(type))?.[1] ?? 1;
  if (group.members.length < fewest) {
    throw refusal(
      `a ${type} volume needs ${fewest} physical volumes, and ${group.name} has ${group.members.length}`,
    );
  }
  const extents = extentsFor(group, amount);
  if (type === "thin-pool") {
    createPool(layout, group, name, extents, amount);
    return;
  }
  // Without a number of stripes, a striped volume is a linear one.
  const volume = addVolume(group, name, type === "striped" ? "linear" : type, extents);
  if (type === "zero" || type === "error") {
    return;
  }
  volume.runs = allocate(layout, group, extents, name);
  // Redundancy takes more, in ways that are not modelled.
  if (volume.type !== "linear") {
    group.isInexact = true;
  }
}

/** A pool in one step, for which LVM sizes the metadata: 64 bytes a chunk, with chunks that grow to keep it near 128 MiB. */
function createPool(layout: Layout, group: VolumeGroup, name: string, wanted: number, amount: Amount): void {
  let metadataBytes = ((wanted * group.extentBytes) / (64 * KiB)) * 64;
  while (metadataBytes > 128 * MiB) {
    metadataBytes /= 2;
  }
  const metadata = Math.ceil(Math.max(metadataBytes, 2 * MiB) / group.extentBytes);
  growSpare(layout, group, metadata);
  let extents = wanted;
  // From a share of what is free LVM takes off the metadata and a spare, whether or not it has one.
  if (/%(FREE|PVS)/i.test(String(amount))) {
    extents -= 2 * metadata;
  }
  // From another share it does so only where the metadata can go on a second physical volume.
  else if (typeof amount === "string" && new Set(freeRuns(group).map(({ on }) => on)).size > 1) {
    extents = Math.min(wanted, countOf(freeRuns(group)) - metadata);
  }
  if (extents <= 0) {
    throw new InstallerError(
      "machine",
      `${amount} of the volume group ${group.name} is too little for a thin pool and its metadata`,
    );
  }
  const pool = addVolume(group, name, "thin-pool", extents);
  if (extents + metadata > countOf(freeRuns(group))) {
    pool.runs = allocate(layout, group, extents + metadata, `${name} with its metadata`);
    return;
  }
  pool.runs = allocate(layout, group, extents, name);
  // The metadata goes on another physical volume if it can, in the smallest place that holds it.
  const [apart] = freeRuns(group)
    .filter(({ on, count }) => count >= metadata && pool.runs.every((run) => run.on !== on))
    .sort((a, b) => a.count - b.count);
  pool.runs.push(
    ...(apart ? [{ ...apart, count: metadata }] : allocate(layout, group, metadata, name, pool.runs.at(-1))),
  );
}

function growSpare(layout: Layout, group: VolumeGroup, extents: number): void {
  const more = extents - countOf(group.spare);
  if (more > 0) {
    group.spare.push(...allocate(layout, group, more, "LVM's spare metadata volume", group.spare.at(-1)));
  }
}

export function convertToPool(layout: Layout, data: LogicalVolume, metadata: LogicalVolume): void {
  const { group } = data;
  const unfit = [data, metadata].find(({ type }) => !/^(linear|striped|raid)/.test(type));
  if (unfit) {
    throw refusal(`${unfit.id} is a ${unfit.type} volume, which cannot become part of a thin pool`);
  }
  growSpare(layout, group, metadata.bytes / group.extentBytes);
  layout.erase(data);
  layout.remove(metadata);
  data.type = "thin-pool";
  data.runs.push(...metadata.runs);
}

export function createThinVolume(pool: LogicalVolume, name: string, bytes: number): void {
  checkVolumeName(pool.group, name);
  if (pool.type !== "thin-pool") {
    throw refusal(`${pool.id} is not a thin pool`);
  }
  addVolume(pool.group, name, "thin", Math.ceil(bytes / pool.group.extentBytes)).pool = pool;
}

export function renameVolume(volume: LogicalVolume, name: string): void {
  checkVolumeName(volume.group, name);
  volume.name = name;
  volume.id = `/dev/${volume.group.name}/${name}`;
}

export function removeVolume(layout: Layout, volume: LogicalVolume): void {
  layout.remove(volume);
  if (!volume.group.volumes.some(({ type }) => type.endsWith("-pool"))) {
    volume.group.spare = [];
  }
}

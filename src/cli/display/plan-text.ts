import { formatBytes, MiB } from "../../core/sizes.ts";
import { LUKS, PHYSICAL_VOLUME, UNREAD } from "../../disk-model/model.ts";
import type { BlockView, ContentView, DiskView, GroupView } from "../../disk-model/snapshot.ts";
import type { Plan } from "../../engine/plan/plan.ts";
import { table } from "./table.ts";

const BAR_WIDTH = 66;
const FREE = "·";

/** A plan for people: each disk and volume group before and after, and then what is lost. */
export function planText({ before, after, losses }: Plan): string[] {
  const lines: string[] = [];
  const compare = (title: string, old: string[], now: string[]): void => {
    const labelled = (label: string, [first, ...rest]: string[]): string[] => [
      `  ${label.padEnd(8)}${first}`,
      ...rest.map((line) => `    ${line}`),
    ];
    const same = old.join("\n") === now.join("\n");
    lines.push(
      title,
      ...(same ? labelled("Stays", now) : [...labelled("Before", old), ...labelled("After", now)]),
      "",
    );
  };
  for (const [index, disk] of after.disks.entries()) {
    const old = before.disks[index];
    compare(
      `Disk ${disk.device}${disk.image ? ` (${disk.image})` : ""}, ${formatBytes(disk.size)}`,
      old ? diskLines(old) : [],
      diskLines(disk),
    );
  }
  for (const name of new Set([...before.volumeGroups, ...after.volumeGroups].map((group) => group.name))) {
    const [old, now] = [before, after].map(({ volumeGroups }) =>
      groupLines(volumeGroups.find((group) => group.name === name)),
    );
    compare(`Volume group ${name}`, old ?? [], now ?? []);
  }
  for (const array of after.arrays ?? []) {
    const { device, level, devices } = array;
    lines.push(
      `Array ${device}, RAID ${level} on ${devices.join(", ")}`,
      `  ${blockCells(array, "").filter(Boolean).join("  ")}`,
      "",
    );
  }
  if (losses.length === 0) {
    return [...lines, "No existing data will be destroyed."];
  }
  const rows = losses.map(({ device, bytes, content }) => [
    device,
    formatBytes(bytes),
    content ? describe(content) : "content of an unknown kind",
  ]);
  return [...lines, "This existing data will be DESTROYED:", ...table(rows, [1]).map((line) => `  ${line}`)];
}

export function diskLines(disk: DiskView): string[] {
  if (!disk.table) {
    return [
      [disk.content ? `no partition table; ${describe(disk.content)}` : "blank", disk.mountpoint ?? ""]
        .join("  ")
        .trimEnd(),
    ];
  }
  if (disk.partitions.length === 0) {
    return [`${disk.table}, no partitions`];
  }
  const position = (bytes: number): string => String(Number((bytes / MiB).toFixed(2)));
  const rows = disk.partitions.map((entry) => [
    String(entry.number),
    position(entry.start),
    position(entry.end),
    ...blockCells(entry, entry.name, entry.flag),
  ]);
  return [
    disk.table,
    bar(disk),
    ...table([["#", "From MiB", "To MiB", "Size", "Name", "Content", "Mount"], ...rows], [0, 1, 2, 3]),
  ];
}

export function groupLines(group: GroupView | undefined): string[] {
  if (!group) {
    return ["none"];
  }
  const rows = group.volumes.map((volume) => [
    volume.pool ? `thin, in ${volume.pool}` : volume.type,
    ...blockCells(volume, volume.name),
  ]);
  return [
    `${formatBytes(group.size)} on ${group.devices.join(", ")}; ${group.damaged ? "DAMAGED, as it lacks a device" : `${formatBytes(group.free)} free`}`,
    ...(rows.length > 0 ? table([["Type", "Size", "Name", "Content", "Mount"], ...rows], [1]) : []),
  ];
}

function blockCells({ size, content, mountpoint = "" }: BlockView, name: string, flag?: string): string[] {
  return [
    formatBytes(size),
    name,
    [content && describe(content, name), flag && `[${flag}]`].filter(Boolean).join(" "),
    mountpoint,
  ];
}

function describe({ type, label, volumeGroup, inside }: ContentView, name?: string): string {
  if (type === LUKS) {
    return inside ? `LUKS: ${describe(inside, name)}` : "LUKS";
  }
  if (type === PHYSICAL_VOLUME) {
    return volumeGroup ? `LVM: ${volumeGroup}` : "LVM";
  }
  if (type === UNREAD) {
    return "inactive, so not read";
  }
  return label && label !== name ? `${type} "${label}"` : type;
}

/** Each partition in proportion, but never narrower than its number. */
function bar({ size, partitions }: DiskView): string {
  const pieces: { label: string; bytes: number }[] = [];
  let reached = 0;
  // An extended partition is left to the logical ones in it.
  const shown = partitions.filter(
    (entry) =>
      !partitions.some((other) => other !== entry && other.start > entry.start && other.end <= entry.end),
  );
  for (const { number, start, end } of [...shown, { number: 0, start: size, end: size }]) {
    if (start > reached) {
      pieces.push({ label: "", bytes: start - reached });
    }
    if (number > 0) {
      pieces.push({ label: String(number), bytes: end - start });
    }
    reached = end;
  }
  const spare = Math.max(
    0,
    BAR_WIDTH - pieces.reduce((sum, { label }) => sum + (label ? label.length + 2 : 0), 0),
  );
  let counted = 0;
  const drawn = pieces.map(({ label, bytes }) => {
    const width = Math.round(((counted + bytes) / size) * spare) - Math.round((counted / size) * spare);
    counted += bytes;
    return label ? `[${label}${"=".repeat(width)}]` : FREE.repeat(width);
  });
  return drawn.join("");
}

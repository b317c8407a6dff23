import {
  type Block,
  type ExtentRange,
  type LogicalVolume,
  type PhysicalVolume,
  UNREAD,
  type VolumeGroup,
} from "../../disk-model/model.ts";
import { BlockDevice } from "../../system/block/device.ts";
import { lvmReport, UNFINISHED_TAG } from "../../system/block/lvm.ts";
import { type DiskProbe, needsRoot } from "./disks.ts";

const PV_FIELDS = [
  ...["pv_uuid", "pv_name", "pv_size", "pe_start", "pv_pe_count"],
  ...["vg_uuid", "vg_name", "vg_extent_size", "vg_missing_pv_count", "vg_tags"],
] as const;
const RUN_FIELDS = ["pv_uuid", "vg_uuid", "lv_name", "pvseg_start", "pvseg_size"] as const;
const LV_FIELDS = [
  "vg_uuid",
  "lv_name",
  "lv_size",
  "lv_layout",
  "lv_parent",
  "pool_lv",
  "lv_dm_path",
  "lv_tags",
] as const;

/** Hidden volumes are reported in brackets. */
const bare = (name: string): string => name.replace(/^\[(.*)\]$/, "$1");
const isUnfinished = (tags: string): boolean => tags.split(",").includes(UNFINISHED_TAG);

/**
 * Reads every volume group on the machine into the model, since a new one may not share a name with
 * any. Only in the groups that matter are the volumes themselves read.
 */
export async function probeLvm(probe: DiskProbe, isNamed: (group: string) => boolean): Promise<void> {
  if (process.geteuid?.() !== 0) {
    throw needsRoot("LVM's volume groups");
  }
  const { host, layout } = probe;
  // Without --readonly, a report may repair metadata.
  const [pvRows, runRows, lvRows] = await Promise.all([
    lvmReport(host, "pvs", PV_FIELDS, "--readonly"),
    // Apart, since this one leaves out a physical volume that has no extents.
    lvmReport(host, "pvs", RUN_FIELDS, "--readonly", "--segments"),
    lvmReport(host, "lvs", LV_FIELDS, "--readonly", "--all"),
  ]);

  const groups = new Map<string, VolumeGroup>();
  for (const row of pvRows.filter(({ vg_uuid }) => vg_uuid !== "")) {
    if (groups.has(row.vg_uuid)) {
      continue;
    }
    groups.set(row.vg_uuid, {
      name: row.vg_name,
      extentBytes: Number(row.vg_extent_size),
      members: [],
      volumes: [],
      spare: [],
      isDamaged: Number(row.vg_missing_pv_count) > 0,
      isUnfinished: isUnfinished(row.vg_tags),
    });
  }
  layout.groups.push(...groups.values());

  for (const [uuid, group] of groups) {
    const devices = pvRows
      .filter(({ vg_uuid }) => vg_uuid === uuid)
      .flatMap(({ pv_name }) => BlockDevice.find(pv_name) ?? []);
    const matters = isNamed(group.name) || devices.some((device) => probe.blockOf(device));
    const rows = lvRows.filter(({ vg_uuid, lv_name }) => vg_uuid === uuid && lv_name === bare(lv_name));
    for (const row of rows) {
      const volume = toVolume(group, row, devices[0]?.sectorSize ?? 512);
      const device = matters ? BlockDevice.find(row.lv_dm_path) : undefined;
      if (volume.type.endsWith("-pool")) {
        volume.content = undefined;
      } else if (device) {
        await probe.adopt(Object.assign(volume, { content: undefined }), device);
      }
      group.volumes.push(volume);
    }
    for (const [index, volume] of group.volumes.entries()) {
      volume.pool = group.volumes.find(({ name }) => name === rows[index]?.pool_lv);
    }
  }

  const physicalVolumes = new Map(
    pvRows.map((row) => [row.pv_uuid, toPhysicalVolume(probe, row, groups.get(row.vg_uuid))]),
  );
  for (const row of runRows) {
    const group = groups.get(row.vg_uuid);
    const on = physicalVolumes.get(row.pv_uuid);
    if (!group || !on || row.lv_name === "") {
      continue;
    }
    const run: ExtentRange = { on, start: Number(row.pvseg_start), count: Number(row.pvseg_size) };
    const parentOf = (name: string): string =>
      bare(
        lvRows.find((other) => other.vg_uuid === row.vg_uuid && bare(other.lv_name) === name)?.lv_parent ??
          "",
      );
    let owner = bare(row.lv_name);
    while (parentOf(owner) !== "") {
      owner = parentOf(owner);
    }
    (group.volumes.find(({ name }) => name === owner)?.runs ?? group.spare).push(run);
  }
}

function toVolume(
  group: VolumeGroup,
  row: Record<(typeof LV_FIELDS)[number], string>,
  sectorSize: number,
): LogicalVolume {
  const parts = row.lv_layout.split(",");
  return {
    id: `/dev/${group.name}/${row.lv_name}`,
    bytes: Number(row.lv_size),
    sectorSize,
    content: { type: UNREAD },
    above: [],
    name: row.lv_name,
    group,
    // The layouts read "linear", "thin,pool", "thin,sparse" and "raid,raid1".
    type: parts.includes("pool") ? `${parts[0]}-pool` : ((parts[0] === "raid" ? parts[1] : parts[0]) ?? ""),
    runs: [],
    isUnfinished: isUnfinished(row.lv_tags),
  };
}

function toPhysicalVolume(
  probe: DiskProbe,
  row: Record<(typeof PV_FIELDS)[number], string>,
  group: VolumeGroup | undefined,
): PhysicalVolume {
  const device = BlockDevice.find(row.pv_name);
  const elsewhere: Block = {
    id: row.pv_name,
    bytes: device?.bytes ?? 0,
    sectorSize: device?.sectorSize ?? 512,
    above: [],
  };
  const block = (device && probe.blockOf(device)) ?? elsewhere;
  const dataStart = Number(row.pe_start);
  // In a group, LVM reports only the extents, unless there are none.
  const extents = group ? Number(row.pv_pe_count) * group.extentBytes : 0;
  block.physicalVolume = {
    block,
    bytes: extents > 0 ? dataStart + extents : Number(row.pv_size),
    dataStart,
    group,
  };
  if (device) {
    group?.members.push(block.physicalVolume);
  }
  return block.physicalVolume;
}

import { InstallerError } from "../core/errors.ts";
import { nearest } from "../core/suggest.ts";
import { NotFoundError } from "./missing.ts";
import {
  type Block,
  blockAndParents,
  type Content,
  type Disk,
  innermost,
  isDisk,
  isLogicalVolume,
  isPartition,
  type LogicalVolume,
  PHYSICAL_VOLUME,
  type PhysicalVolume,
  type RaidArray,
  type VolumeGroup,
} from "./model.ts";

/** Data that was there before the recipe, and will not be after it. */
export interface Loss {
  readonly device: string;
  readonly bytes: number;
  readonly content?: Content;
}

/**
 * The disks and volumes of a machine, for simulating a recipe on. A change that cannot be made is
 * thrown; one that is wrong but can be imagined goes to `faults` and is made, so that the steps after
 * it can still be judged.
 */
export class Layout {
  readonly disks: Disk[] = [];
  groups: VolumeGroup[] = [];
  readonly arrays: RaidArray[] = [];
  readonly faults: InstallerError[] = [];
  readonly losses: Loss[] = [];
  /** The physical volumes that the recipe made. */
  readonly made: PhysicalVolume[] = [];
  /** Whether /dev has an entry of this name that is not a volume group's folder. */
  readonly isTakenInDev: (name: string) => boolean;

  constructor(isTakenInDev: (name: string) => boolean = () => false) {
    this.isTakenInDev = isTakenInDev;
  }

  /** Every partition, volume and disk, and what stands on them. */
  get blocks(): Block[] {
    const withAbove = (block: Block): Block[] => [block, ...block.above.flatMap(withAbove)];
    const onDisks = this.disks.flatMap((disk) => [disk, ...(disk.table?.partitions ?? [])]);
    return [...new Set([...onDisks, ...this.groups.flatMap(({ volumes }) => volumes)].flatMap(withAbove))];
  }

  group(name: string): VolumeGroup {
    const [group, twin] = this.groups.filter((other) => other.name === name);
    if (group && twin) {
      throw new InstallerError(
        "machine",
        `two volume groups are called ${name}: on ${devicesOf(group)} and on ${devicesOf(twin)}`,
        {
          hint: "rename one by its UUID with vgrename, or detach its disk",
        },
      );
    }
    if (group) {
      return group;
    }
    throw missing(`there is no volume group ${name}`, name, this.groups);
  }

  /** By `group/volume`. */
  volume(path: string): LogicalVolume {
    const [groupName = "", name = ""] = path.split("/");
    const { volumes } = this.group(groupName);
    const volume = volumes.find((other) => other.name === name);
    if (volume) {
      return volume;
    }
    throw missing(`the volume group ${groupName} has no volume ${name}`, name, volumes);
  }

  /** Takes away all that a block holds, from the top down, noting what is lost. */
  erase(block: Block): void {
    const faultsBefore = this.faults.length;
    if (isDisk(block)) {
      for (const partition of block.table?.partitions ?? []) {
        this.remove(partition);
      }
      block.table = undefined;
    }
    const inner = innermost(block);
    const isEmptyShell = block.content?.type === PHYSICAL_VOLUME && block.physicalVolume !== undefined;
    const isUnknownData = !block.content && !block.isNew && !isDisk(block) && !holdsOthers(block);
    if (
      !isEmptyShell &&
      !block.content?.isNew &&
      (block.content || isUnknownData) &&
      !(inner && inner !== block)
    ) {
      this.losses.push({ device: block.id, bytes: block.bytes, content: block.content });
    }
    for (const upper of block.above) {
      this.remove(upper);
    }
    if (block.physicalVolume?.group) {
      this.#tearOut(block.physicalVolume, block.physicalVolume.group);
    }
    // What is above says it more exactly, where it can.
    if (block.guard && this.faults.length === faultsBefore) {
      this.faults.push(new InstallerError("machine", `${block.id} ${block.guard.reason}`));
    }
    Object.assign(block, {
      content: undefined,
      physicalVolume: undefined,
      above: [],
      mounted: undefined,
      isNew: true,
    });
  }

  /** Erases a block that then no longer exists. */
  remove(block: Block): void {
    if (block.isGone) {
      return;
    }
    block.isGone = true;
    if (isLogicalVolume(block)) {
      for (const thin of block.group.volumes.filter(({ pool }) => pool === block)) {
        this.remove(thin);
      }
    }
    this.erase(block);
    if (isLogicalVolume(block)) {
      block.group.volumes = block.group.volumes.filter((other) => other !== block);
    }
  }

  removeGroup(group: VolumeGroup): void {
    for (const volume of group.volumes) {
      this.remove(volume);
    }
    for (const member of group.members) {
      member.group = undefined;
    }
    this.groups = this.groups.filter((other) => other !== group);
  }

  /** Reports a group that a change to `block` would damage on a disk that the recipe has no business with. */
  guardNeighbours(group: VolumeGroup, block: Block): void {
    const home = blockAndParents(block).at(-1);
    const foreign = group.members.find((member) => {
      const disk = blockAndParents(member.block).at(-1);
      return !group.isNew && disk !== home && !(disk && isDisk(disk) && disk.isTarget);
    });
    if (!foreign) {
      return;
    }
    this.faults.push(
      new InstallerError(
        "machine",
        `the volume group ${group.name} on ${block.id} also lies on ${foreign.block.id}, which the recipe does not partition`,
        { hint: 'if its data may go, begin with a "vgremove" step' },
      ),
    );
  }

  #tearOut(member: PhysicalVolume, group: VolumeGroup): void {
    this.guardNeighbours(group, member.block);
    for (const volume of group.volumes.filter(({ runs }) => runs.some(({ on }) => on === member))) {
      this.remove(volume);
    }
    group.members = group.members.filter((other) => other !== member);
    group.isDamaged = true;
    if (group.members.length === 0) {
      this.removeGroup(group);
    }
  }
}

export function devicesOf({ members }: VolumeGroup): string {
  return members.map(({ block }) => block.id).join(", ");
}

function holdsOthers(block: Block): boolean {
  return isPartition(block) ? block.extended : isLogicalVolume(block) && block.type === "thin-pool";
}

function missing(message: string, name: string, known: readonly { name: string }[]): NotFoundError {
  const close = nearest(
    name,
    known.map((other) => other.name),
  );
  return new NotFoundError("recipe", message, { hint: close && `did you mean "${close}"?` });
}

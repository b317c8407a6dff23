import { InstallerError } from "../core/errors.ts";
import { closestName } from "../core/suggest.ts";
import { NotFoundError } from "./missing.ts";
import {
  type Block,
  blockAndParents,
  type Content,
  type Disk,
  isDisk,
  isLogicalVolume,
  isPartition,
  type LogicalVolume,
  LUKS,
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
 * The disks and volumes of a machine, on which a recipe is simulated. An impossible change throws. A
 * change that is wrong but can still be modelled is recorded in `faults` and applied, so that the steps
 * after it can be checked too.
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

  /** Every disk, partition and logical volume, and the LUKS volumes and arrays built on them. */
  get blocks(): Block[] {
    const withAbove = (block: Block): Block[] => [block, ...block.above.flatMap(withAbove)];
    const onDisks = this.disks.flatMap((disk) => [disk, ...(disk.table?.partitions ?? [])]);
    const volumes = this.groups.flatMap((group) => group.volumes);
    return [...new Set([...onDisks, ...volumes].flatMap(withAbove))];
  }

  group(name: string): VolumeGroup {
    const [group, duplicate] = this.groups.filter((other) => other.name === name);
    if (group && duplicate) {
      throw new InstallerError(
        "machine",
        `two volume groups are called ${name}: on ${devicesOf(group)} and on ${devicesOf(duplicate)}`,
        { hint: "rename one by its UUID with vgrename, or detach its disk" },
      );
    }
    if (group) {
      return group;
    }
    throw notFound(`there is no volume group ${name}`, name, this.groups);
  }

  /** Finds a logical volume by its path, `group/volume`. */
  volume(path: string): LogicalVolume {
    const [groupName = "", name = ""] = path.split("/");
    const { volumes } = this.group(groupName);
    const volume = volumes.find((other) => other.name === name);
    if (volume) {
      return volume;
    }
    throw notFound(`the volume group ${groupName} has no volume ${name}`, name, volumes);
  }

  /** Erases a block's content, removes the devices built on it, and records what is lost in `losses`. */
  erase(block: Block): void {
    const faultsBefore = this.faults.length;
    if (isDisk(block)) {
      for (const partition of block.table?.partitions ?? []) {
        this.remove(partition);
      }
      block.table = undefined;
    }

    if (holdsExistingData(block)) {
      this.losses.push({ device: block.id, bytes: block.bytes, content: block.content });
    }
    for (const upper of block.above) {
      this.remove(upper);
    }
    if (block.physicalVolume?.group) {
      this.#destroyMember(block.physicalVolume, block.physicalVolume.group);
    }

    // A fault from a device above this one is more precise, so the block's own guard is only the fallback.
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

  /** Erases a block and marks it as gone. Removing a thin pool removes its thin volumes. */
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

  /**
   * Call before destroying `block`, a member of `group`. Records a fault if the group existed before the
   * recipe and also lies on another disk, which the recipe does not partition.
   */
  guardNeighbours(group: VolumeGroup, block: Block): void {
    if (group.isNew) {
      return;
    }
    const ownDisk = blockAndParents(block).at(-1);
    const foreign = group.members.find((member) => {
      const disk = blockAndParents(member.block).at(-1);
      const isTarget = disk !== undefined && isDisk(disk) && disk.isTarget;
      return disk !== ownDisk && !isTarget;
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

  /** A physical volume is overwritten: its group is damaged, and loses the volumes with extents there. */
  #destroyMember(member: PhysicalVolume, group: VolumeGroup): void {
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

/** The group's physical volumes, as a list for a message. */
export function devicesOf({ members }: VolumeGroup): string {
  return members.map(({ block }) => block.id).join(", ");
}

/** Whether erasing the block loses data from before the recipe, apart from that of the devices on it. */
function holdsExistingData(block: Block): boolean {
  const { content } = block;
  if (!content) {
    // A device without a known signature may still hold someone's data.
    return !block.isNew && !isDisk(block) && !isContainer(block);
  }
  // For these two, the loss is recorded for the logical volumes or the decrypted volume instead.
  const isPhysicalVolume = content.type === PHYSICAL_VOLUME && block.physicalVolume !== undefined;
  const isOpenLuks = content.type === LUKS && block.above.length > 0;
  return !content.isNew && !isPhysicalVolume && !isOpenLuks;
}

/** An extended partition or a thin pool, which holds only other devices. */
function isContainer(block: Block): boolean {
  return isPartition(block) ? block.extended : isLogicalVolume(block) && block.type === "thin-pool";
}

function notFound(message: string, name: string, known: readonly { name: string }[]): NotFoundError {
  const knownNames = known.map((other) => other.name);
  const suggestion = closestName(name, knownNames);
  return new NotFoundError("recipe", message, { hint: suggestion && `did you mean "${suggestion}"?` });
}

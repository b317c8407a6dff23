import type { Secret } from "../core/secret.ts";
import type { Extent, TableEntry } from "./table.ts";

/** What a block device holds. `type` is blkid's word for it. */
export interface Content {
  readonly type: string;
  label?: string;
  readonly uuid?: string;
  readonly version?: string;
  /** How far it reaches from the start of the device, where that is stated. */
  readonly bytes?: number;
  /** What its files take, where that is stated. */
  readonly usedBytes?: number;
  /** Of a LUKS volume that the recipe makes. */
  readonly password?: Secret;
  /** Made by the recipe, so nobody's data. */
  readonly isNew?: true;
  /** An earlier step changes its size, so the disk no longer shows it as it will be. */
  readonly isResized?: true;
}

export const LUKS = "crypto_LUKS";
export const RAID_MEMBER = "linux_raid_member";
export const PHYSICAL_VOLUME = "LVM2_member";
/** The content of an inactive volume, which cannot be read without changing the machine. */
export const UNREAD = "unread";

/** Anything that can hold content. */
export interface Block {
  /** What plans and messages call it. */
  id: string;
  bytes: number;
  readonly sectorSize: number;
  content?: Content;
  /** Present exactly while `content` is a physical volume that LVM knows. */
  physicalVolume?: PhysicalVolume;
  /** What stands on it apart from LVM: its open LUKS view, or an array. */
  above: Block[];
  below?: Block;
  /** Why it must not be overwritten, in words that follow its name. */
  guard?: { readonly reason: string; readonly forbidsMounting: boolean };
  /** Where this machine has it mounted now. */
  mounted?: { readonly target: string; readonly readOnly: boolean };
  isNew?: true;
  isGone?: true;
}

export interface Partition extends Block, TableEntry {
  readonly disk: Disk;
  end: number;
  name: string;
  /** The flag that its type stands for, where planning cares: `esp` or `bios_grub`. */
  role?: string;
  /** Made by an install that never ended. */
  readonly isUnfinished?: boolean;
}

export interface PartitionTable {
  readonly type: "gpt" | "msdos";
  /** The GUID or disk signature of a table that is on the disk already. */
  readonly id?: string;
  readonly sectorSize: number;
  readonly usable: Extent;
  readonly slots: number;
  partitions: Partition[];
  readonly isNew?: true;
}

export interface Disk extends Block {
  table?: PartitionTable;
  /** What comes before a partition's number in its name. */
  readonly partitionPrefix: string;
  /** The image file that it is, or stands for. */
  readonly image?: string;
  /** Whether a step of the recipe has it as its `disk`. */
  isTarget: boolean;
}

/** One that the recipe makes. Its `below` is its first member. */
export interface RaidArray extends Block {
  readonly level: 0 | 1 | 10;
  readonly members: readonly Block[];
}

export interface PhysicalVolume {
  readonly block: Block;
  /** From the start of the device, so with the metadata. */
  bytes: number;
  readonly dataStart: number;
  group?: VolumeGroup;
}

/** A run of extents on a physical volume. */
export interface ExtentRange {
  readonly on: PhysicalVolume;
  readonly start: number;
  readonly count: number;
}

export interface LogicalVolume extends Block {
  name: string;
  readonly group: VolumeGroup;
  type: string;
  runs: ExtentRange[];
  /** A thin volume's pool. */
  pool?: LogicalVolume;
  readonly isUnfinished?: boolean;
}

export interface VolumeGroup {
  name: string;
  readonly extentBytes: number;
  members: PhysicalVolume[];
  volumes: LogicalVolume[];
  /** LVM's spare metadata volume, as large as the largest of any thin pool. */
  spare: ExtentRange[];
  /** It has lost a physical volume. */
  isDamaged?: boolean;
  /** Its free extents are not known exactly, so nothing is refused for lack of them. */
  isInexact?: true;
  readonly isNew?: true;
  readonly isUnfinished?: boolean;
}

export function isPartition(block: Block): block is Partition {
  return "disk" in block;
}

export function isDisk(block: Block): block is Disk {
  return "partitionPrefix" in block;
}

export function isLogicalVolume(block: Block): block is LogicalVolume {
  return "group" in block;
}

/** The block and what it stands on, downwards. A logical volume is the last, since it may span disks. */
export function blockAndParents(block: Block): Block[] {
  const next = isPartition(block) ? block.disk : block.below;
  return [block, ...(next ? blockAndParents(next) : [])];
}

/** Where the filesystem is: inside, if the block is LUKS. Undefined while that is locked. */
export function innermost(block: Block): Block | undefined {
  return block.content?.type === LUKS ? block.above[0] : block;
}

export function isRaidArray(block: Block): block is RaidArray {
  return "level" in block;
}

/** The block and all that it may stand on, through volume groups and arrays too. */
export function allUnder(block: Block): Block[] {
  return [block, ...directlyUnder(block).flatMap(allUnder)];
}

/** Whether every way down from it leads through LUKS. */
export function isEncrypted(block: Block): boolean {
  const lower = directlyUnder(block);
  return block.content?.type === LUKS || (lower.length > 0 && lower.every(isEncrypted));
}

function directlyUnder(block: Block): Block[] {
  const lower = isLogicalVolume(block)
    ? block.pool
      ? [block.pool]
      : block.runs.map(({ on }) => on.block)
    : isRaidArray(block)
      ? block.members
      : blockAndParents(block).slice(1, 2);
  return [...new Set(lower)];
}

/** What LVM means by a device: the inside of an open LUKS volume, unless that holds a filesystem. */
export function forLvm(block: Block): Block {
  const inner = innermost(block);
  return inner && (!inner.content || inner.content.type === PHYSICAL_VOLUME) ? inner : block;
}

// What a setup step does to the disks, in terms that do not depend on its operation. From this the engine learns
// what to read before planning, and what an interrupted run has left; and steps learn what later ones will do.

import type { Secret } from "../core/secret.ts";
import type { RecipePosition } from "../disk-model/positions.ts";

/** An existing partition of the step's disk. */
export interface PartitionRef {
  readonly kind: "partition";
  readonly number: number;
}

export interface VolumeGroupRef {
  readonly kind: "volume-group";
  readonly name: string;
}

export interface LogicalVolumeRef {
  readonly kind: "logical-volume";
  readonly group: string;
  readonly name: string;
}

export interface PhysicalVolumeRef {
  readonly kind: "physical-volume";
  /** As the recipe names it. */
  readonly device: string;
}

/** A new partition of the step's disk. It has no number until it is made. */
export interface NewPartition {
  readonly kind: "partition";
  readonly name: string;
  readonly start: RecipePosition;
  readonly end: RecipePosition;
}

export type Made =
  | NewPartition
  | VolumeGroupRef
  | LogicalVolumeRef
  | PhysicalVolumeRef
  /** Replaces all that the step's disk holds. */
  | { readonly kind: "partition-table" }
  /** The array /dev/md/NAME. */
  | { readonly kind: "array"; readonly name: string };

export type Removed = PartitionRef | VolumeGroupRef | LogicalVolumeRef | PhysicalVolumeRef;

export type Renamed = (PartitionRef | VolumeGroupRef | LogicalVolumeRef) & { readonly to: string };

export interface Effects {
  readonly makes: readonly Made[];
  readonly removes: readonly Removed[];
  readonly renames: readonly Renamed[];
  /** The partitions whose end moves. */
  readonly resizes: readonly { readonly number: number; readonly end: RecipePosition }[];
  /** The devices that the step hands to LVM or to an array. `joins` names the existing volume group that takes one. */
  readonly consumes: readonly { readonly device: string; readonly joins?: string }[];
  /** The existing LUKS volumes that the step opens. The plan opens them read-only, to see what they hold. */
  readonly unlocks: readonly { readonly device: string; readonly password: Secret }[];
}

export const NO_EFFECTS: Effects = {
  makes: [],
  removes: [],
  renames: [],
  resizes: [],
  consumes: [],
  unlocks: [],
};

/** Something on the disks that carries the mark of an unfinished run. A partition's `start` and `end` are in bytes. */
export type Leftover =
  | (PartitionRef & { readonly name: string; readonly start: number; readonly end: number })
  | VolumeGroupRef
  | LogicalVolumeRef;

export function ofKind<Item extends { readonly kind: string }, Kind extends Item["kind"]>(
  items: readonly Item[],
  kind: Kind,
): (Item & { readonly kind: Kind })[] {
  return items.filter((item): item is Item & { readonly kind: Kind } => item.kind === kind);
}

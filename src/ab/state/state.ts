// The state of an A/B system, and its transitions. The keys of these types are a stored format: do not rename them.

import { randomBytes } from "node:crypto";
import { otherSlot, type Slot } from "../../bootloaders/bootloader.ts";
import { parseJsonObject } from "../../core/json.ts";
import type { ImageDocuments } from "../../oci/image.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { ABIMAGE } from "./paths.ts";

/** The content of /abimage.abr, which says what image a root holds. */
export interface AbImage {
  readonly digest: string;
  readonly timestamp: string;
  readonly image: string;
}

export interface RootRecord extends AbImage {
  /** Whether the root is known to boot: an install made it, or it has had a healthy boot. */
  readonly isProven: boolean;
  /** False for a root that ABRoot's tools made, which cannot report a healthy boot. */
  readonly isOurs: boolean;
  /** When the image was built, if its config says so. */
  readonly created?: string;
  readonly kargs?: string;
  /** Higher in the root that was built later. The first release leaves it out of a root that it builds. */
  readonly generation?: number;
  /** The paths in /etc that kept their local version although the image changed them. */
  readonly conflicts?: readonly string[];
}

export interface VolumeName {
  readonly label: string;
  /** The UUID of the LUKS volume if there is one, and otherwise of the filesystem. */
  readonly uuid?: string;
  /** Where a root lies, so that it is found after its filesystem is lost. */
  readonly site?: string;
}

/** All that changes in a switch of roots. It is stored inside the boot menu, so that one rename changes both. */
export interface BootState {
  readonly default: Slot;
  /** The ID of the trial boot. Set until the default root has had a healthy boot. */
  readonly trial?: string;
  /** `init` holds the kernels, and may be the boot volume. */
  readonly volumes: Readonly<Record<Slot | "var" | "boot" | "init", VolumeName>>;
  /** The roots that hold a complete system. The menu offers only these. */
  readonly roots: Readonly<Partial<Record<Slot, RootRecord>>>;
  /** Digests that failed to boot or were rolled back, newest last. */
  readonly rejected: readonly string[];
  /** The root that failed its trial boot. Kept until the next switch. */
  readonly fallback?: AbImage & { readonly root: Slot };
}

const MAX_REJECTED = 50;

export function readAbImage(root: RootFiles): AbImage {
  const stored = parseJsonObject(root.read(ABIMAGE) ?? "");
  const text = (key: string): string => (typeof stored[key] === "string" ? stored[key] : "");
  return { digest: text("digest"), timestamp: text("timestamp"), image: text("image") };
}

export function writeAbImage(root: RootFiles, { digest, timestamp, image }: AbImage): void {
  root.write(ABIMAGE, `${JSON.stringify({ digest, timestamp, image })}\n`);
}

/** Takes the other root off the menu. */
export function withOnlyRoot(state: BootState, slot: Slot): BootState {
  return { ...state, default: slot, trial: undefined, roots: { [slot]: state.roots[slot] } };
}

/** Offers a root that has just been built. Both roots then have a generation. */
export function withNewRoot(state: BootState, slot: Slot, record: RootRecord): BootState {
  const other = state.roots[otherSlot(slot)];
  const generation = other?.generation ?? 0;
  const roots = {
    [otherSlot(slot)]: other && { ...other, generation },
    [slot]: { ...record, generation: generation + 1 },
  };
  return { ...state, roots };
}

/** Whether a root was built after the other. The clock is asked only of two roots that older programs built. */
export function isBuiltLater(root: RootRecord, other: RootRecord): boolean {
  if (root.generation === undefined && other.generation === undefined) {
    return Date.parse(root.timestamp) > Date.parse(other.timestamp);
  }
  return (root.generation ?? Number.POSITIVE_INFINITY) > (other.generation ?? Number.POSITIVE_INFINITY);
}

/** Makes `slot` the default. With `rejectsOther`, upgrades skip the other root's image unless it is asked for. */
export function withDefault(
  state: BootState,
  slot: Slot,
  trial: string | undefined,
  rejectsOther: boolean,
): BootState {
  const otherDigest = state.roots[otherSlot(slot)]?.digest;
  const rejected = new Set(state.rejected);
  if (rejectsOther && otherDigest) {
    rejected.add(otherDigest);
  }
  rejected.delete(state.roots[slot]?.digest ?? "");

  return {
    ...state,
    default: slot,
    trial,
    rejected: [...rejected].slice(-MAX_REJECTED),
    fallback: undefined,
  };
}

/**
 * Applies the outcome of a trial boot. The bootloader records `tried-ID` before it starts the root, and the root
 * replaces that with `good-ID` once it is healthy. Returns `state` itself if nothing is decided yet.
 */
export function withOutcome(
  state: BootState,
  outcome: string | undefined,
  booted: Slot | undefined,
): BootState {
  const { trial, default: slot, roots } = state;
  const root = roots[slot];
  if (!trial || !root) {
    return state;
  }
  if (outcome === `good-${trial}`) {
    return { ...state, trial: undefined, roots: { ...roots, [slot]: { ...root, isProven: true } } };
  }

  const hasFailed = outcome === `tried-${trial}` && booted !== slot;
  if (!hasFailed || !roots[otherSlot(slot)]) {
    return state;
  }
  const { digest, timestamp, image } = root;
  return {
    ...withDefault(state, otherSlot(slot), undefined, true),
    fallback: { root: slot, digest, timestamp, image },
  };
}

/** When an OCI image was built, if its config says so. */
export function createdOf(documents: ImageDocuments | undefined): string | undefined {
  const { created } = parseJsonObject(documents?.configBytes.toString() ?? "");
  return typeof created === "string" ? created : undefined;
}

export function newTrialId(): string {
  return randomBytes(6).toString("hex");
}

import { randomBytes } from "node:crypto";
import type { Slot } from "../../bootloaders/bootloader.ts";
import { otherSlot } from "../../bootloaders/bootloader.ts";
import { objectIn } from "../../core/json.ts";
import type { ImageDocuments } from "../../oci/image.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { ABIMAGE } from "./paths.ts";

/** abimage.abr */
export interface AbImage {
  readonly digest: string;
  readonly timestamp: string;
  readonly image: string;
}

export interface RootRecord extends AbImage {
  /** Whether it was installed, or has reached a healthy boot. */
  readonly isProven: boolean;
  /** False for a root that ABRoot's tools made, which cannot report a healthy boot. */
  readonly isOurs: boolean;
  /** When the image was built, if it says. */
  readonly created?: string;
  readonly kargs?: string;
  /** What in /etc kept its local version although the image changed it. */
  readonly conflicts?: readonly string[];
}

export interface VolumeName {
  readonly label: string;
  /** Of what is outermost, so of the LUKS volume where there is one. */
  readonly uuid?: string;
}

/** All that a switch changes. It is stored inside the master menu, so that one rename changes both. */
export interface BootState {
  readonly default: Slot;
  /** Set while the default root has still to prove itself. */
  readonly trial?: string;
  /** `init` holds the kernels, and may be the boot volume. */
  readonly volumes: Readonly<Record<Slot | "var" | "boot" | "init", VolumeName>>;
  /** The roots that are whole. Only they are in the menu. */
  readonly roots: Readonly<Partial<Record<Slot, RootRecord>>>;
  /** Digests that failed to boot or were rolled back, newest last. */
  readonly rejected: readonly string[];
  /** The root that did not come up, until the next switch. */
  readonly fallback?: AbImage & { readonly root: Slot };
}

const MOST_REJECTED = 50;

export function readAbImage(root: RootFiles): AbImage {
  const stored = objectIn(root.read(ABIMAGE) ?? "");
  const text = (key: string): string => (typeof stored[key] === "string" ? stored[key] : "");
  return { digest: text("digest"), timestamp: text("timestamp"), image: text("image") };
}

export function writeAbImage(root: RootFiles, { digest, timestamp, image }: AbImage): void {
  root.write(ABIMAGE, `${JSON.stringify({ digest, timestamp, image })}\n`);
}

/** The state with `slot` as the default. With `rejectsOther`, the image that is left is not to come back by itself. */
export function withDefault(
  state: BootState,
  slot: Slot,
  trial: string | undefined,
  rejectsOther: boolean,
): BootState {
  const [taken, left] = [state.roots[slot]?.digest, state.roots[otherSlot(slot)]?.digest];
  const rejected = new Set([...state.rejected, ...(rejectsOther && left ? [left] : [])]);
  rejected.delete(taken ?? "");
  return {
    ...state,
    default: slot,
    trial,
    rejected: [...rejected].slice(-MOST_REJECTED),
    fallback: undefined,
  };
}

/** The state once the outcome of a trial, as GRUB and the new root noted it, is taken in. */
export function withOutcome(
  state: BootState,
  noted: string | undefined,
  booted: Slot | undefined,
): BootState {
  const { trial, default: slot, roots } = state;
  const root = roots[slot];
  if (!trial || !root) {
    return state;
  }
  if (noted === `good-${trial}`) {
    return { ...state, trial: undefined, roots: { ...roots, [slot]: { ...root, isProven: true } } };
  }
  if (noted !== `tried-${trial}` || booted === slot || !roots[otherSlot(slot)]) {
    return state;
  }
  const { digest, timestamp, image } = root;
  return {
    ...withDefault(state, otherSlot(slot), undefined, true),
    fallback: { root: slot, digest, timestamp, image },
  };
}

/** When an OCI image was built, if it says. */
export function createdOf(documents: ImageDocuments | undefined): string | undefined {
  const { created } = objectIn(documents?.configBytes.toString() ?? "");
  return typeof created === "string" ? created : undefined;
}

export function newTrialId(): string {
  return randomBytes(6).toString("hex");
}

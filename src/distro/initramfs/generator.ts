import type { SystemFiles } from "../../sources/index/system-files.ts";
import type { Volume } from "../../system/block/volume.ts";
import type { Host } from "../../system/exec/host.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import type { ReuseRules } from "./reuse/rules.ts";
import type { Unlocking } from "./unlocking.ts";

/** What the checks before the first write can ask of an image. */
export interface ImageFiles {
  has(path: string): boolean;
  hasCommand(name: string): boolean;
}

/** The volumes that a system must find when it boots. */
export interface BootVolumes {
  readonly root: Volume;
  readonly others: readonly Volume[];
}

/** The swap that holds a hibernated system, or the filesystem with the swap file. */
export interface ResumeVolume {
  readonly volume: Volume;
  /** What the kernel's `resume=` calls it. */
  readonly source: string;
}

/** What lies between a root's filesystem and its disks. */
export type RootLayer = "LUKS" | "LVM" | "RAID";

export interface MissingSetting {
  /** Completes "the image lacks". */
  readonly name: string;
  /** False if a step may yet supply it, after the initramfs is made. */
  readonly isCertain: boolean;
}

/** A distribution's tool for making the initramfs. */
export interface InitramfsGenerator {
  /** The program by which a system is known to have it. */
  readonly command: string;
  /** Whether an initramfs made in this image can unlock an encrypted root. */
  canUnlockRoot(image: ImageFiles): boolean;
  readonly unlocking: Unlocking;
  /** The files and folders with its hooks and settings. */
  readonly settings: readonly string[];
  /** Without these rules an image's initramfs is never reused, and a root's only if nothing at all has changed. */
  loadReuseRules?(): Promise<ReuseRules>;
  /** For a generator that does not find out by itself what the root needs: what the image's settings lack. */
  missingSettings?(image: SystemFiles, layers: readonly RootLayer[]): Promise<MissingSetting[]>;
  /** Writes the settings that name this machine's volumes. They go into /etc, so an upgrade carries them over. */
  writeSettings?(host: Host, root: RootFiles, volumes: BootVolumes): Promise<void>;
  /** Adds the scripts that these volumes need. They lie outside /etc, so each new root needs them again. */
  addScripts?(root: RootFiles, volumes: BootVolumes): void;
  /** Writes the settings with which the next initramfs opens this volume and resumes from it. */
  writeResume?(host: Host, root: RootFiles, resume: ResumeVolume): Promise<void> | void;
  /**
   * Writes the settings for an initramfs that asks the TPM. With `isForAnyRoot`, it opens whichever root the kernel's
   * arguments name.
   */
  writeTpm2Settings?(root: RootFiles, options: { readonly isForAnyRoot: boolean }): void;
  /** The commands that make the initramfs of this kernel version, or of every kernel in /boot. */
  commandsFor(root: RootFiles, version: string | undefined): string[][];
}

/** For a generator that takes whichever unlocking tool the system has. */
export function hasCryptsetup(image: ImageFiles): boolean {
  return image.hasCommand("cryptsetup") || image.hasCommand("systemd-cryptsetup");
}

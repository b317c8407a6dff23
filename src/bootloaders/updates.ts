// What updating an installed loader needs of its declaration. `ab/loader/` decides when, and runs the trial.

import type { BlockDevice } from "../system/block/device.ts";
import type { Host } from "../system/exec/host.ts";
import type { Target } from "../system/exec/target.ts";
import type { RootFiles } from "../system/files/root-files.ts";

/** The version of each program of a loader, such as GRUB and shim, by its name. */
export type LoaderVersions = Readonly<Record<string, string>>;

/** A mounted EFI system partition. */
export interface Esp {
  readonly device: BlockDevice;
  readonly files: RootFiles;
  /** Call before the first write. */
  makeWritable(): Promise<void>;
}

/** The system whose loader is updated. */
export interface LoaderSite {
  readonly host: Host;
  /** The root whose tools and programs make the new loader. */
  readonly root: Target;
  readonly boot: RootFiles;
  /** Where the programs of `root` see the boot volume. */
  readonly bootPath: string;
  readonly bootDevice: BlockDevice;
  readonly bootUuid: string;
  /** A folder with the key for Secure Boot, in place of the one that the system keeps. */
  readonly keyFolder?: string;
}

/** A loader that reads this system's menu. */
export interface InstalledLoader {
  /** For messages, as in `EFI/debian on /dev/sda1`. */
  readonly place: string;
  readonly installed: LoaderVersions;
  /** What the root has of those programs. One that it lacks is left out. */
  readonly offered: LoaderVersions;
}

export interface BiosLoader extends InstalledLoader {
  /** Switches to the root's loader by writing a single sector. */
  replace(): Promise<void>;
}

export interface EfiLoader extends InstalledLoader {
  readonly esp: Esp;
  /** Puts the root's loader in a folder of its own on the same ESP. Returns the program for the firmware to start. */
  stage(trialId: string): Promise<string>;
  /** Copies what was staged over this loader. Returns false if nothing was staged for it. */
  replace(trialId: string): Promise<boolean>;
}

export interface LoaderUpdates {
  /** What a root carries, for whichever firmware. */
  versionsIn(root: RootFiles): LoaderVersions;
  findBios(site: LoaderSite, disks: readonly BlockDevice[]): Promise<BiosLoader[]>;
  /** In the order in which they are to be replaced. */
  findEfi(site: LoaderSite, esps: readonly Esp[]): EfiLoader[];
  /** Removes what `stage` left on the ESPs. */
  removeStaged(site: LoaderSite, esps: readonly Esp[]): Promise<void>;
}

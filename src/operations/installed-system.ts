import type { Bootloader, Slot } from "../bootloaders/bootloader.ts";
import type { AdaptSetting } from "../distro/adaptations/registry.ts";
import type { InitramfsMode } from "../distro/initramfs/mode.ts";
import type { InitramfsRecord } from "../distro/initramfs/reuse/record.ts";
import type { ImageReference } from "../oci/reference.ts";
import type { SourceSpec } from "../sources/open.ts";
import type { Volume } from "../system/block/volume.ts";

export interface InstalledRoot {
  readonly name: Slot;
  readonly path: string;
  readonly volume: Volume;
  /** Whether the image was unpacked into it. */
  readonly filled: boolean;
  /** Whether the entry at this path of the host is on a filesystem that the recipe keeps, and is not the image's. */
  holdsKeptData(location: string): boolean;
}

/** The initramfs is made before the steps. After the last one, it is renewed if they have changed its inputs. */
export interface InstalledInitramfs {
  /** Brings the initramfs in a root's /boot up to date now. Returns false if that takes the generator. */
  update(root: Slot): Promise<boolean>;
  /**
   * Does now what follows the last step, for a step that takes the initramfs away. Returns the records of root A's
   * /boot, by the kernels' versions.
   */
  followSteps(): Promise<ReadonlyMap<string, InitramfsRecord>>;
}

/** The new system, as the install has it mounted. */
export interface InstalledSystem {
  /** Root A comes first. */
  readonly roots: readonly InstalledRoot[];
  /** The filesystems that both roots use. They are mounted under root A. */
  readonly shared: readonly { readonly target: string; readonly volume: Volume }[];
  readonly installation: SourceSpec & { readonly adapt?: AdaptSetting; readonly initramfs?: InitramfsMode };
  /** The name of an OCI source, with the registry that a short name was taken for. */
  readonly image?: ImageReference;
  readonly initramfs: InstalledInitramfs;
  /** Whether a step makes it an A/B system. */
  readonly isAb: boolean;
  /** The one that the steps install, or else GRUB. */
  readonly loader: Bootloader;
  /** The mountpoint of the volume with that loader's menu, unless that is the root. */
  readonly menuMountpoint?: string;
  /** The folder on the host with the key that signs for Secure Boot. */
  readonly keyFolder?: string;
}

// What a post-installation step changes in its target, so that the plans of other steps can count on it.

export interface HostFile {
  readonly path: string;
  /** With `if-private`, it counts as a secret unless every user may read it. */
  readonly secret?: "always" | "if-private";
  /** The step does without it. */
  readonly isOptional?: boolean;
}

export interface PostEffects {
  /** Each user also gets a group of the same name, unless `gid` names one that exists. */
  readonly addsUsers?: readonly { readonly name: string; readonly uid?: number; readonly gid?: number }[];
  readonly removesUsers?: readonly string[];
  /** Absolute paths. */
  readonly writesFiles?: readonly string[];
  /** The files that the step reads on the host, which an install medium carries for it. */
  readonly readsHostFiles?: readonly HostFile[];
  readonly writesHostFiles?: readonly string[];
  /** It puts text of the recipe into a file that not every user may read, so that text may be a secret. */
  readonly writesPrivateText?: boolean;
  readonly enablesServices?: readonly string[];
  readonly disablesServices?: readonly string[];
  /** The LUKS devices that the system will open with a key that lies in its root. */
  readonly addsKeyFilesFor?: readonly string[];
  /** The devices that the system will swap to. */
  readonly addsSwapOn?: readonly string[];
  /** The step chooses the swap from which the system resumes. */
  readonly setsResume?: boolean;
  readonly installsLoader?: {
    /** That of one of the installer's bootloaders. */
    readonly id: string;
    /** Its menu is written after the last step, so it has what every step sets. */
    readonly writesMenuLast?: boolean;
    /** Each kernel is signed together with its initramfs and its arguments. */
    readonly signsKernels?: boolean;
    /** The folder on the host with the key that signs. */
    readonly keyFolder?: string;
  };
  /** The devices with a system that stays, which the step puts into the new boot menu. */
  readonly listsSystemsOn?: readonly string[];
  /** The TPM opens the system's encrypted volumes. */
  readonly unlocksWithTpm?: boolean;
}

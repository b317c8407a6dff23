// What a post-installation step changes in its target, so that the plans of other steps can count on it.

export interface PostEffects {
  /** Each user also gets a group of the same name, unless `gid` names one that exists. */
  readonly addsUsers?: readonly { readonly name: string; readonly uid?: number; readonly gid?: number }[];
  readonly removesUsers?: readonly string[];
  /** Absolute paths. */
  readonly writesFiles?: readonly string[];
  readonly enablesServices?: readonly string[];
  readonly disablesServices?: readonly string[];
  /** The LUKS devices that the system will open with a key that lies in its root. */
  readonly addsKeyFilesFor?: readonly string[];
  /** The step chooses the swap from which the system resumes. */
  readonly setsResume?: boolean;
}

import type { VerifyPolicy } from "../ab/state/config.ts";
import type { Slot } from "../ab/state/state.ts";
import type { Volume } from "../system/block/volume.ts";

/** A system as the install has it mounted. */
export interface InstalledSystem {
  /** A first. Only those that are `filled` hold the image. */
  readonly roots: readonly {
    readonly name: Slot;
    readonly path: string;
    readonly volume: Volume;
    readonly filled: boolean;
  }[];
  readonly shared: readonly { readonly target: string; readonly volume: Volume }[];
  readonly installation: {
    readonly method: string;
    readonly source: string;
    readonly plainHttp?: boolean;
    readonly verify?: VerifyPolicy;
  };
}

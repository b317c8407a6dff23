import type { InstallerError } from "../core/errors.ts";
import type { JsonObject } from "../core/json.ts";
import type { Secret } from "../core/secret.ts";
import type { Layout } from "../disk-model/layout.ts";
import type { Block, Disk } from "../disk-model/model.ts";
import type { SystemFiles } from "../sources/source.ts";
import type { Host } from "../system/exec/host.ts";
import type { Effects, Made } from "./effects.ts";
import { ofKind } from "./effects.ts";

// What an operation's `plan` is given. Nothing here changes the machine.

export interface PlanContext {
  readonly layout: Layout;
  /** Aborted when the run is cancelled. */
  readonly signal: AbortSignal;
  /** What a recipe's text stands for at this point: a path, `@name` or `@name:N`. */
  block(reference: string): Block;
  needs(feature: Feature): void;
  needsTool(tool: string): void;
  warn(message: string): void;
}

/** Another step of the recipe. Ask what it declares rather than its `name`, so that a plugin's step counts too. */
interface OtherStep {
  readonly name: string;
  readonly params: JsonObject;
}

export interface OtherSetupStep extends OtherStep {
  readonly disk?: Disk;
  readonly effects: Effects;
}

export interface OtherPostStep extends OtherStep {
  readonly runsAnything: boolean;
  readonly installsBootloader: boolean;
  /** The file to which it writes a boot menu. */
  readonly bootMenu?: string;
}

export interface SetupPlanContext extends PlanContext {
  disk(): Disk;
  readonly later: readonly OtherSetupStep[];
  /** Lends `action` a kept block as a device, which it must only read. Without one of the `tools`, it is not called. */
  inspect<T>(
    block: Block,
    tools: readonly string[],
    action: (host: Host, device: string) => Promise<T>,
  ): Promise<T | undefined>;
  /** An earlier run of these steps was cut short. */
  readonly isRerun: boolean;
  /** Whether `find` gives nothing, or fails because what it looks for is not there. */
  isAbsent(find: () => unknown): boolean;
  /** Leaves the step out, with a warning. For one whose work is done already, as after a run that was cut short. */
  skip(reason: string): void;
}

export interface PostPlanContext<Params = JsonObject> extends PlanContext {
  readonly chroot: boolean;
  readonly inspect: SetupPlanContext["inspect"];
  /** The files of the step's target before any step ran, where they can be known: not in an OCI image. */
  readonly system?: SystemFiles;
  /** The same of the image, whatever the step's target. */
  readonly image?: SystemFiles;
  readonly root: "a" | "b" | "both";
  readonly mounts: readonly { readonly target: string; readonly block: Block; readonly subvolume?: string }[];
  readonly before: readonly OtherPostStep[];
  readonly later: readonly OtherPostStep[];
  /** The parameters of the earlier steps with the same operation, in the same root. */
  readonly earlier: readonly Params[];
  /** The mountpoint that holds a path of the step's target, if that is in the new system. */
  mountHolding(path: string): { readonly target: string; readonly block: Block } | undefined;
  /** Refuses, or only warns if an earlier command may have put it right. */
  refuseOrWarn(problem: InstallerError): void;
  /** The released name of `refuseOrWarn`, for plugins. */
  doubt(problem: InstallerError): void;
  /** Checks a file that the step will read on the host. True if it is there now. */
  readsHostFile(path: string): boolean;
  /** Checks a new file that the step will write on the host. */
  writesHostFile(path: string): void;
  /** Whether a passphrase opens a LUKS volume, where that can be told. */
  opens(block: Block, password: Secret): Promise<boolean | undefined>;
}

/** What a step may need of the machine besides tools. `filesystem:TYPE` is the driver to mount one. */
export type Feature =
  | "device-mapper"
  | "dm-crypt"
  | "dm-thin-pool"
  | "loop"
  | "md"
  | "swap"
  | "parted 3.6"
  | `filesystem:${string}`;

/** Everything of one kind that these steps make. */
export function madeBy<Kind extends Made["kind"]>(
  steps: readonly OtherSetupStep[],
  kind: Kind,
): (Made & { kind: Kind })[] {
  return steps.flatMap(({ effects }) => ofKind(effects.makes, kind));
}

// What an operation declares, and the contexts that its `apply` gets. Plugins use all of this, so its names are
// released API.

import type { FromSchema, JSONSchema } from "json-schema-to-ts";
import type { JsonObject } from "../core/json.ts";
import type { ObjectSchema } from "../core/schema.ts";
import type { Secret } from "../core/secret.ts";
import type { BlockDevice } from "../system/block/device.ts";
import type { Lvm } from "../system/block/lvm.ts";
import type { Partitioner } from "../system/block/partition-table.ts";
import type { Host } from "../system/exec/host.ts";
import type { Target } from "../system/exec/target.ts";
import type { RootFiles } from "../system/files/root-files.ts";
import { type Effects, type Leftover, NO_EFFECTS } from "./effects.ts";
import type { InstalledRoot, InstalledSystem } from "./installed-system.ts";
import type { PostPlanContext, SetupPlanContext } from "./planning.ts";
import type { PostEffects } from "./post-effects.ts";

/** The values that a schema admits, with a `Secret` for each secret. */
export type ValuesOf<S> = S extends JSONSchema
  ? FromSchema<S, { deserialize: [{ pattern: { writeOnly: true }; output: Secret }] }>
  : never;

export interface Context {
  readonly host: Host;
  readonly lvm: Lvm;
  /** Resolves a device as a recipe names it: a path, `@name` or `@name:N`. */
  device(reference: string): Promise<BlockDevice>;
}

export interface SetupContext extends Context {
  /** Edits the partition table of the step's disk. */
  partitioner(): Promise<Partitioner>;
  /** Marks a new partition as unfinished until the install succeeds, so that a rerun recognises it as a leftover. */
  markUnfinished(partitioner: Partitioner, number: number): Promise<void>;
}

export interface PostContext<Params = JsonObject> extends Context {
  /** Where the step acts: the new root in a chroot step, else the host. */
  readonly target: Target;
  /** The step's root, whether or not it is a chroot step. */
  readonly installed: RootFiles;
  /** The roots that the step is for. It is applied to each, in this order. */
  readonly stepRoots: readonly InstalledRoot["name"][];
  /** All of the new system. */
  readonly system: InstalledSystem;
  /** The parameters of the earlier steps with the same operation and target. */
  readonly earlier: readonly Params[];
}

/** A problem with a step's parameters that their schema cannot express. */
export interface Finding<Params = JsonObject> {
  readonly parameter: keyof Params & string;
  readonly message: string;
  readonly hint?: string;
  /** Makes it a warning: the step still runs. */
  readonly warning?: true;
}

interface Declaration<S, Params> {
  readonly name: string;
  /** Markdown, for RECIPE.md and editors. */
  readonly description: string;
  /** The order of `properties` is the order in Albius's list form. */
  readonly parameters: S;
  /** In the list form, the last parameter takes all remaining items. */
  readonly variadic?: true;
  /** An older list form, used when the list is too short for the present one. `implies` has the values that it lacks. */
  readonly olderForm?: { readonly order: readonly string[]; readonly implies: JsonObject };
  /** Runs during validation, once the parameters fit their schema. */
  check?(params: Params): readonly Finding<Params>[];
  /** The programs that the step needs on the host. */
  tools?(params: Params): readonly string[];
  /** About how long the step takes, for its share of the progress bar. Without this, it counts as very short. */
  seconds?(params: Params): number;
  /** Set on loading, for an operation from a plugin or a caller of the library. */
  readonly isExternal?: true;
}

interface SetupDeclaration<S, Params> extends Declaration<S, Params> {
  /** The step needs no `disk`, because its parameters name its devices, as those of LVM steps do. */
  readonly ignoresDisk?: true;
  /** What the step makes, removes, renames and consumes. A step that declares none is not recovered after an interruption. */
  effects?(params: Params): Partial<Effects>;
  /**
   * Whether an interrupted run of this step left `found`, which is then removed before the step runs again.
   * Without this, `found` counts if it is what `effects` says that the step makes.
   */
  isLeftover?(params: Params, found: Leftover): boolean;
  /** Does to the model what `apply` does to the machine, and throws what would go wrong. */
  plan(params: Params, context: SetupPlanContext): Promise<void> | void;
  apply(params: Params, context: SetupContext): Promise<void>;
}

interface PostDeclaration<S, Params> extends Declaration<S, Params> {
  /** The programs that the step needs in its target, which is the host unless `chroot` is true. */
  targetTools?(params: Params): readonly string[];
  /** The step runs commands that may make any file, so the plan only warns of a file that a later step lacks. */
  readonly runsAnything?: true;
  /** What the step does to the host without `chroot`, such as "adds a user". Without this, it makes no lasting change there. */
  readonly changes?: string;
  /** The step installs a bootloader. */
  readonly installsBootloader?: true;
  /** The step makes the system an A/B one, whose upgrades replace a root whole. */
  readonly makesAbSystem?: true;
  /** The step is pointless unless the system boots. As with a bootloader, the install then fails if it certainly will not. */
  readonly expectsToBoot?: true;
  /** The file to which the step writes a boot menu. */
  writesBootMenu?(params: Params): string;
  /** The users, files and services that the step adds or removes, for the plans of other steps. */
  effects?(params: Params): PostEffects;
  /** Throws what would go wrong, or passes it to `refuseOrWarn`. */
  plan?(params: Params, context: PostPlanContext<Params>): Promise<void> | void;
  /** Sees the roots as the image made them, before fstab is written. */
  afterUnpack?(params: Params, context: Pick<PostContext, "host" | "system">): Promise<void> | void;
  /** Writes, before the initramfs of an encrypted system is made, what its passphrase prompt needs. */
  beforeInitramfs?(params: Params, context: PostContext<Params>): Promise<void> | void;
  apply(params: Params, context: PostContext<Params>): Promise<void> | void;
  /** Sees the roots as they will stay, after the last step. */
  afterSteps?(params: Params, context: Pick<PostContext, "host" | "system">): Promise<void> | void;
}

export type SetupOperation = SetupDeclaration<ObjectSchema, JsonObject> & { readonly phase: "setup" };
export type PostOperation = PostDeclaration<ObjectSchema, JsonObject> & {
  readonly phase: "postInstallation";
};
export type Operation = SetupOperation | PostOperation;

export function effectsOf(operation: SetupOperation, params: JsonObject): Effects {
  return { ...NO_EFFECTS, ...operation.effects?.(params) };
}

/** Whether a step may change the disks in ways that its plan does not show. */
export function mayDoAnything(operation: Operation): boolean {
  return Boolean(operation.isExternal || (operation.phase === "postInstallation" && operation.runsAnything));
}

// The casts below drop the types of the parameters. That is safe because every step is validated against the
// schema from which those types are derived.

export function defineSetupOperation<const S extends ObjectSchema>(
  declaration: SetupDeclaration<S, NoInfer<ValuesOf<S>>>,
): SetupOperation {
  return { ...declaration, phase: "setup" } as unknown as SetupOperation;
}

export function definePostOperation<const S extends ObjectSchema>(
  declaration: PostDeclaration<S, NoInfer<ValuesOf<S>>>,
): PostOperation {
  return { ...declaration, phase: "postInstallation" } as unknown as PostOperation;
}

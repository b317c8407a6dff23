import {
  asInstallerError,
  InstallerError,
  InstallFailure,
  type Problem,
  throwIfAny,
} from "../../core/errors.ts";
import type { Listener } from "../../core/events.ts";
import type { Installation, Recipe, SetupStep } from "../../recipe/recipe.ts";
import { withSettings } from "../../sources/open.ts";
import type { ImageSource } from "../../sources/source.ts";
import type { BlockDevice } from "../../system/block/device.ts";
import { Partitioner } from "../../system/block/partition-table.ts";
import type { Host } from "../../system/exec/host.ts";
import { unmountStaleTemporaryMounts } from "../../system/mount/temporary-mounts.ts";
import { makePlan, type PlanOptions } from "../plan/plan.ts";
import type { RunSettings } from "../run.ts";
import { Run } from "../run.ts";
import { runPhase, runStep } from "../steps.ts";
import { Devices } from "./devices.ts";
import { writeIdentity } from "./identity.ts";
import { makeInitramfs } from "./initramfs.ts";
import { mountSystem, syncSystem, unmountSystem } from "./mounting.ts";
import { scheduleOf } from "./schedule.ts";
import { Targets } from "./targets.ts";
import { fillRoots } from "./unpacking.ts";

export interface InstallOptions extends PlanOptions {
  readonly listener: Listener;
  readonly signal?: AbortSignal;
  /** Leave the new system mounted, and its volumes open. */
  readonly keepMounted?: boolean;
}

/** Carries out a recipe, if its plan finds no problem. However that ends, what the run took is released. */
export async function install(recipe: Recipe, options: InstallOptions): Promise<void> {
  if (process.geteuid?.() !== 0) {
    throw new InstallerError("machine", "installing needs root", { hint: "run it with sudo" });
  }
  // Absent until the lock is held. A failure before that is no failure of an install.
  let started: Install | undefined;
  const settings: RunSettings = {
    listener: options.listener,
    signal: options.signal,
    locks: true,
    release: (run) => started?.release(options.keepMounted ?? false) ?? run.release(),
  };
  try {
    const meter = await Run.perform(settings, async (run) => {
      started = new Install(run, recipe);
      await started.apply(options);
      return run.meter;
    });
    meter.finish();
  } catch (error) {
    const [first, ...others] = asInstallerError(error).problems;
    throw started && first ? new InstallFailure(started, first, ...others) : error;
  }
}

class Install {
  disksTouched = false;
  /** Set only where the marks are gone, so that a second run would not be taken for a rerun. */
  isComplete = false;
  readonly #host: Host;
  readonly #recipe: Recipe;
  readonly #run: Run;
  #targets: Targets | undefined;

  constructor(run: Run, recipe: Recipe) {
    this.#run = run;
    this.#host = run.host;
    this.#recipe = recipe;
  }

  async apply(options: PlanOptions): Promise<void> {
    const host = this.#host;
    const recipe = this.#recipe;
    await unmountStaleTemporaryMounts(host);
    const plan = await makePlan(host, recipe, options);
    for (const warning of plan.warnings) {
      host.warn(warning);
    }
    throwIfAny(plan.problems);
    host.signal.throwIfAborted();

    this.#run.begin(scheduleOf(recipe, plan), plan.asksPassphrase);

    // Making or growing an image file is a change already.
    this.disksTouched = [...recipe.disks.values()].some(({ image }) => image !== undefined);
    const devices = await Devices.open(host, { ...recipe, disks: plan.disks }, plan.marksUnfinished);
    if (plan.source) {
      await unmountSystem(host);
    }
    this.disksTouched = true;
    for (const [disk, note] of plan.notes) {
      await devices.note(disk, note);
    }
    await this.#setUp(devices, plan.setup);
    const installation = recipe.installation && withSettings(recipe.installation, options.network);
    const used =
      installation && plan.source
        ? await this.#installSystem(devices, installation, plan.source, plan.fillsRootB)
        : [];
    if (!plan.source) {
      await devices.refreshUdev([]);
    }
    if (!plan.marksUnfinished) {
      return;
    }
    // Only what is on disk is finished.
    if (plan.source) {
      await syncSystem(host);
    }
    await devices.markFinished(used);
    this.isComplete = true;
  }

  async release(keepMounted: boolean): Promise<Problem[]> {
    const host = this.#host;
    const keeps = keepMounted && this.disksTouched;
    if (keeps) {
      host.cleanup.abandon();
      host.cleanup.defer("write the new system to disk", () => syncSystem(host));
    }
    host.cleanup.defer("leave the chroot", () => this.#targets?.leave());
    const release = (): Promise<Problem[]> => this.#run.release({ keepsProcesses: keeps });
    if (!this.disksTouched) {
      return release();
    }
    return runPhase(host, "release", keeps ? "syncing" : "syncing and releasing", release);
  }

  async #setUp(devices: Devices, steps: readonly SetupStep[]): Promise<void> {
    const host = this.#host;
    for (const [index, { operation, params, disk = "", where }] of steps.entries()) {
      const info = { phase: "setup", name: operation.name, index: index + 1, count: steps.length } as const;
      await runStep(host, info, where, () =>
        operation.apply(params, {
          host,
          lvm: devices.lvm,
          device: (reference) => devices.find(reference),
          partitioner: async () => new Partitioner(host, await devices.find(disk)),
          markUnfinished: (partitioner, number) => devices.markUnfinished(partitioner, number),
        }),
      );
    }
  }

  /** Gives the devices that the new system is on. */
  async #installSystem(
    devices: Devices,
    installation: Installation,
    source: ImageSource,
    fillsRootB: boolean,
  ): Promise<BlockDevice[]> {
    const host = this.#host;
    const recipe = this.#recipe;
    const system = await runPhase(host, "mount", "mounting", () => mountSystem(devices, recipe.mountpoints));
    await devices.refreshUdev([system.a, ...system.shared].map(({ volume }) => volume.device));
    const filled = await fillRoots(
      host,
      recipe,
      source,
      fillsRootB ? system : { ...system, b: undefined },
      this.#run.meter.advance,
    );
    const fresh = {
      roots: [system.a, ...(system.b ? [system.b] : [])].map((root) => ({
        ...root,
        filled: filled.includes(root),
      })),
      shared: system.shared,
      installation,
    };
    await runPhase(host, "configure", "writing crypttab and fstab", async () => {
      for (const { operation, params } of recipe.postInstallation) {
        await operation.afterUnpack?.(params, { host, system: fresh });
      }
      await writeIdentity(host, system, filled);
    });
    const targets = new Targets(devices, fresh);
    this.#targets = targets;
    await makeInitramfs(host, recipe, system, filled, targets);

    const steps = recipe.postInstallation;
    for (const [index, step] of steps.entries()) {
      const info = {
        phase: "post-installation",
        name: step.operation.name,
        index: index + 1,
        count: steps.length,
      } as const;
      await runStep(host, info, step.where, () =>
        targets.forStep(step, steps, (context) => step.operation.apply(step.params, context)),
      );
    }
    return [...filled, ...system.shared].map(({ volume }) => volume.device);
  }
}

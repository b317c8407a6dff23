import { asInstallerError, InstallerError, type Problem, throwIfAny } from "../core/errors.ts";
import type { Listener } from "../core/events.ts";
import type { ImageSource } from "../image/destination.ts";
import type { Recipe } from "../recipe/recipe.ts";
import { Host } from "../system/host.ts";
import { lockMachine } from "../system/lock.ts";
import { Partitioner } from "../system/partition-table.ts";
import { Devices } from "./devices.ts";
import { writeIdentity } from "./identity.ts";
import { makeInitramfs } from "./initramfs.ts";
import { clearMountFolders, mountSystem, syncSystem } from "./mounting.ts";
import { preflight } from "./preflight.ts";
import { runPhase, runStep } from "./steps.ts";
import { Targets } from "./targets.ts";
import { fillRoots } from "./unpacking.ts";

export interface InstallOptions {
  readonly listener: Listener;
  readonly signal?: AbortSignal;
  /** Leave the new system mounted, and its volumes open. */
  readonly keepMounted?: boolean;
}

/** Carries out a recipe. However that ends, what the run mounted, opened or attached is released. */
export async function install(recipe: Recipe, options: InstallOptions): Promise<void> {
  if (process.geteuid?.() !== 0)
    throw new InstallerError("machine", "installing needs root", { hint: "run it with sudo" });
  const host = new Host(options.listener, options.signal);
  const run = new Install(host, recipe);
  const problems: Problem[] = [];
  const unlock = await lockMachine(host);
  // The new system's files must not depend on the caller's umask.
  const umask = process.umask(0o022);
  try {
    await run.apply().catch((error: unknown) => problems.push(...asInstallerError(error).problems));
    problems.push(...(await run.release(options.keepMounted ?? false)));
  } finally {
    process.umask(umask);
    unlock();
  }
  throwIfAny(problems);
}

class Install {
  readonly #host: Host;
  readonly #recipe: Recipe;
  #started = false;
  #targets: Targets | undefined;

  constructor(host: Host, recipe: Recipe) {
    this.#host = host;
    this.#recipe = recipe;
  }

  async apply(): Promise<void> {
    const source = await preflight(this.#host, this.#recipe);
    const devices = await Devices.open(this.#host, this.#recipe);
    if (source) await clearMountFolders(devices, this.#recipe.mountpoints);
    this.#started = true;
    await this.#setUp(devices);
    if (source) await this.#installSystem(devices, source);
    else await devices.refreshUdev([]);
  }

  async release(keepMounted: boolean): Promise<Problem[]> {
    const host = this.#host;
    host.beginRelease();
    if (!this.#started) return host.cleanup.unwind();
    if (keepMounted) {
      host.cleanup.abandon();
      host.cleanup.defer("write the new system to disk", () => syncSystem(host));
    }
    host.cleanup.defer("leave the chroot", () => this.#targets?.leave());
    return runPhase(host, "release", keepMounted ? "syncing" : "syncing and releasing", () =>
      host.cleanup.unwind(),
    );
  }

  async #setUp(devices: Devices): Promise<void> {
    const host = this.#host;
    const steps = this.#recipe.setup;
    for (const [index, { operation, params, disk = "", where }] of steps.entries()) {
      await runStep(
        host,
        { phase: "setup", name: operation.name, index: index + 1, count: steps.length },
        where,
        () =>
          operation.apply(params, {
            host,
            lvm: devices.lvm,
            device: (reference) => devices.find(reference),
            partitioner: async () => new Partitioner(host, await devices.find(disk)),
            isRecipeDisk: (other) => devices.isPartitioned(other),
          }),
      );
    }
  }

  async #installSystem(devices: Devices, source: ImageSource): Promise<void> {
    const host = this.#host;
    const recipe = this.#recipe;
    const system = await runPhase(host, "mount", "mounting", () => mountSystem(devices, recipe.mountpoints));
    await devices.refreshUdev([system.a, ...system.shared].map(({ volume }) => volume.device));
    const filled = await runPhase(host, "unpack", `unpacking ${recipe.installation?.source}`, () =>
      fillRoots(host, recipe, source, system),
    );
    await runPhase(host, "configure", "writing crypttab and fstab", async () =>
      writeIdentity(system, filled),
    );
    const targets = new Targets(devices, system, filled);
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
  }
}

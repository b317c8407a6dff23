import type { InstalledSystem } from "../../operations/installed-system.ts";
import type { PostContext } from "../../operations/operation.ts";
import type { PostStep, RootName } from "../../recipe/recipe.ts";
import { Chroot } from "../../system/exec/chroot.ts";
import { hostTarget, type Target } from "../../system/exec/target.ts";
import { RootFiles } from "../../system/files/root-files.ts";
import type { Devices } from "./devices.ts";

/** Provides each step's target: a chroot or the host. Only the root in use has the host's folders bound into it. */
export class Targets {
  readonly #devices: Devices;
  readonly #system: InstalledSystem;
  readonly #hostTarget: Target;
  readonly #chroots = new Map<RootName, Chroot>();

  constructor(devices: Devices, system: InstalledSystem) {
    this.#devices = devices;
    this.#system = system;

    const env = devices.environment();
    // The shared filesystems are mounted under root A, so root B gets them as bind mounts.
    const sharedBinds = system.shared.map(({ target }) => ({
      from: new RootFiles(system.roots[0]?.path ?? ""),
      path: target,
    }));
    this.#hostTarget = hostTarget(devices.host, env);
    for (const { name, path } of system.roots.filter(({ filled }) => filled)) {
      this.#chroots.set(name, new Chroot(devices.host, path, env, name === "b" ? sharedBinds : []));
    }
  }

  async enter(name: RootName): Promise<Chroot> {
    const chroot = this.#chroot(name);
    await this.leave(chroot);
    await chroot.enter();
    return chroot;
  }

  async leave(except?: Chroot): Promise<void> {
    for (const chroot of this.#chroots.values()) {
      if (chroot !== except) {
        await chroot.leave();
      }
    }
  }

  /** Calls `action` once for each root that a step is for. */
  async forStep(
    step: PostStep,
    steps: readonly PostStep[],
    action: (context: PostContext) => Promise<void> | void,
  ): Promise<void> {
    const { host, lvm } = this.#devices;
    const before = steps.slice(0, steps.indexOf(step));
    for (const name of this.#rootsOf(step)) {
      // A host step may move or delete whatever is under /mnt/a, so no folder of the host may be bound there.
      if (!step.chroot) {
        await this.leave();
      }
      const earlier = before.filter(
        (other) =>
          other.operation === step.operation &&
          other.chroot === step.chroot &&
          this.#rootsOf(other).includes(name),
      );
      await action({
        host,
        lvm,
        device: (reference) => this.#devices.find(reference),
        target: step.chroot ? await this.enter(name) : this.#hostTarget,
        installed: this.#chroot(name).files,
        stepRoots: this.#rootsOf(step),
        system: this.#system,
        earlier: earlier.map(({ params }) => params),
      });
    }
  }

  #rootsOf({ root }: PostStep): RootName[] {
    return root === "both" ? [...this.#chroots.keys()] : [root];
  }

  #chroot(name: RootName): Chroot {
    const chroot = this.#chroots.get(name);
    if (!chroot) {
      throw new Error(`root ${name} holds no system`);
    }
    return chroot;
  }
}

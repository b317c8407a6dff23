// The initramfs of a new system: the image's where that is current, and otherwise a new one.

import { asInstallerError } from "../../core/errors.ts";
import { isWithin } from "../../core/paths.ts";
import { isPlainVolume, readyInitramfs, readyInitramfsOf } from "../../distro/adaptations/boot-files.ts";
import { isTurnedOn } from "../../distro/adaptations/registry.ts";
import type { InitramfsRecord } from "../../distro/initramfs/reuse/record.ts";
import { hasKernel } from "../../distro/kernels.ts";
import type { InstalledInitramfs } from "../../operations/installed-system.ts";
import type { Recipe, RootName } from "../../recipe/recipe.ts";
import type { ImageHistory } from "../../sources/index/history.ts";
import { luksUuidsUnder } from "../../system/block/luks.ts";
import type { Host } from "../../system/exec/host.ts";
import { hasInitramfsHooks, makesAbSystem } from "../plan/booting.ts";
import { runStep } from "../steps.ts";
import { BootFolder } from "./boot-folder.ts";
import type { MountedRoot, MountedSystem } from "./mounting.ts";
import type { Targets } from "./targets.ts";
import { isRootBOptional } from "./unpacking.ts";

export class SystemInitramfs implements InstalledInitramfs {
  readonly #host: Host;
  readonly #recipe: Recipe;
  readonly #targets: () => Targets;
  /** One if the roots share /boot, otherwise one for each root. */
  readonly #folders = new Map<RootName, BootFolder>();

  /** The targets are made from the installed system, of which this is a part, so they are asked for later. */
  constructor(host: Host, recipe: Recipe, targets: () => Targets) {
    this.#host = host;
    this.#recipe = recipe;
    this.#targets = targets;
  }

  /** The phase `initramfs`. */
  async make(system: MountedSystem, filled: readonly MountedRoot[], history?: ImageHistory): Promise<void> {
    const host = this.#host;
    const isEncrypted = [...filled, ...system.shared].some(
      ({ volume }) => luksUuidsUnder(volume.device).length > 0,
    );
    if (isEncrypted) {
      const steps = this.#recipe.postInstallation;
      for (const step of steps.filter(({ chroot, operation }) => chroot && operation.beforeInitramfs)) {
        await this.#targets().forStep(step, steps, (context) =>
          step.operation.beforeInitramfs?.(step.params, context),
        );
      }
    }

    const roots = hasOneInitramfs(this.#recipe) ? [system.a] : filled;
    for (const [index, root] of roots.entries()) {
      const title = `root ${root.name.toUpperCase()}`;
      const step = { phase: "initramfs", name: title, index: index + 1, count: roots.length } as const;
      try {
        await runStep(host, step, `the initramfs of ${title}`, () => this.#makeWithHooks(root, history));
      } catch (error) {
        // Albius runs initramfsPre and initramfsPost only in root A, so its recipes' commands may fail in root B.
        if (root.name === "a" || !isRootBOptional(this.#recipe) || host.signal.aborted) {
          throw error;
        }
        host.warn(`root B may not boot: ${asInstallerError(error).message}`);
      }
    }
  }

  async #makeWithHooks({ name, volume }: MountedRoot, history: ImageHistory | undefined): Promise<void> {
    const host = this.#host;
    const {
      adapt,
      initramfs: mode = "auto",
      initramfsPre = [],
      initramfsPost = [],
    } = this.#recipe.installation ?? {};
    const root = await this.#targets().enter(name);
    const folder = new BootFolder({ host, root, volume }, mode);
    if (initramfsPre.length > 0) {
      await folder.noteSettings();
    }
    for (const command of initramfsPre) {
      await root.shell(command);
    }

    if (isTurnedOn(readyInitramfs, adapt) && isPlainVolume(volume) && readyInitramfsOf(root.files)) {
      host.notice("The image has no tool to make an initramfs, so the one that it has is kept.");
    } else if (hasKernel(root.files)) {
      await folder.make(history);
      this.#folders.set(name, folder);
    } else {
      host.notice("The image has no kernel in /boot, so update-initramfs is skipped.");
    }

    for (const command of initramfsPost) {
      await root.shell(command);
    }
  }

  async update(name: RootName): Promise<boolean> {
    return (await this.#folders.get(name)?.update()) ?? false;
  }

  async followSteps(): Promise<ReadonlyMap<string, InitramfsRecord>> {
    for (const [name, folder] of this.#folders) {
      // The recipe's own commands around the generator ran once, and it may not work without them.
      await folder.followSteps(() => this.#targets().enter(name), {
        mayGenerate: !hasInitramfsHooks(this.#recipe),
      });
    }
    return this.#folders.get("a")?.records() ?? new Map();
  }
}

/** Both roots start with root A's if they share /boot, or become an A/B system. */
export function hasOneInitramfs(recipe: Recipe): boolean {
  const sharesBoot = recipe.mountpoints.some(({ target }) => target !== "/" && isWithin("/boot", target));
  return sharesBoot || makesAbSystem(recipe);
}

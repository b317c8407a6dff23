// Carries out the plan's adaptations on the roots of a new install.

import { isWithin } from "../../core/paths.ts";
import { applyEdit, describeEdit, type Edit } from "../../distro/adaptations/edits.ts";
import { makeOwnFiles } from "../../distro/adaptations/own-files.ts";
import { pathsMatching } from "../../distro/adaptations/reading.ts";
import type { InstalledSystem } from "../../operations/installed-system.ts";
import { mountpointOf } from "../../sources/space.ts";
import type { Host } from "../../system/exec/host.ts";
import { RootFiles } from "../../system/files/root-files.ts";
import { copyTree } from "../../system/files/trees.ts";
import type { PlannedAdaptations } from "../plan/adapting.ts";
import type { Targets } from "./targets.ts";

export class Adapter {
  readonly #host: Host;
  readonly #planned: PlannedAdaptations;
  readonly #system: InstalledSystem;
  /** It has the shared filesystems mounted. */
  readonly #rootA: RootFiles;
  readonly #rootB: RootFiles | undefined;

  constructor(host: Host, planned: PlannedAdaptations, system: InstalledSystem) {
    const [a, b] = system.roots;
    this.#host = host;
    this.#planned = planned;
    this.#system = system;
    this.#rootA = new RootFiles(a?.path ?? "");
    this.#rootB = b?.filled ? new RootFiles(b.path) : undefined;
  }

  /** `wasImageRead` says that the edits were found in the image's index, and not in the unpacked root. */
  async editImage(wasImageRead: boolean): Promise<void> {
    for (const { name, edits = [] } of this.#planned.adaptations) {
      for (const edit of edits) {
        if (this.#mayHarmKeptData(edit, wasImageRead)) {
          this.#host.warn(`did not ${describeEdit(edit)}, since the recipe keeps that filesystem (${name})`);
          continue;
        }
        const isInRoot = this.#mountpointOf(edit.path) === "/";
        await applyEdit(this.#host, this.#rootA, edit);
        if (this.#rootB && isInRoot) {
          await applyEdit(this.#host, this.#rootB, edit, this.#rootA);
        }
      }
    }
  }

  /** Both roots are one machine, so root B gets copies of what is made in root A. */
  async makeOwnFiles(targets: Targets): Promise<void> {
    for (const ownFiles of this.#planned.adaptations.flatMap(({ ownFiles }) => ownFiles ?? [])) {
      await makeOwnFiles(this.#host, await targets.enter("a"), ownFiles);
      for (const path of pathsMatching(this.#rootA, ownFiles.files)) {
        if (this.#rootB && this.#mountpointOf(path) === "/") {
          await copyTree(this.#host, this.#rootA.locateEntry(path), this.#rootB.locateEntry(path));
        }
      }
    }
  }

  async runLastSteps(targets: Targets): Promise<void> {
    for (const lastStep of this.#planned.adaptations.flatMap(({ lastStep }) => lastStep ?? [])) {
      for (const { name } of this.#system.roots.filter(({ filled }) => filled)) {
        const mountpoints = name === "a" ? this.#planned.situation.mountpoints : [];
        await lastStep.run(await targets.enter(name), { host: this.#host, mountpoints });
      }
    }
  }

  /** On a kept filesystem, only a file that the image is known to have brought is not somebody's data. */
  #mayHarmKeptData({ kind, path }: Edit, wasImageRead: boolean): boolean {
    const { keptMountpoints } = this.#planned;
    const isKept = keptMountpoints.includes(this.#mountpointOf(path));
    if (kind === "remove-folder") {
      return isKept || this.#planned.situation.mountpoints.some((target) => isWithin(target, path));
    }
    const replacesEntry = kind !== "give-to-root" && kind !== "copy";
    return isKept && replacesEntry && !wasImageRead;
  }

  #mountpointOf(path: string): string {
    const pathInRoot = this.#rootA.locateEntry(path).slice(this.#rootA.root.length) || "/";
    return mountpointOf(pathInRoot, this.#planned.situation.mountpoints);
  }
}

// The stages that follow the filling of the future root run while the files that stayed in it are still read back.
// If that finds damage, the root is mended and those stages run again.

import type { Stage } from "../../engine/run.ts";
import type { Filling } from "./filling.ts";
import type { FutureRoot } from "./future-root.ts";

export class Building {
  readonly #filling: Filling;
  readonly #future: FutureRoot;
  readonly #stages: readonly Stage[];
  #hasFailedOnDamage = false;

  constructor(filling: Filling, future: FutureRoot, stages: readonly Stage[]) {
    this.#filling = filling;
    this.#future = future;
    this.#stages = stages;
  }

  stages(): Stage[] {
    return this.#stages.map((stage) => ({ ...stage, run: () => this.#attempt(() => stage.run()) }));
  }

  /** Call after the stages. Once it returns, the root is whole and has its index. */
  async finish(): Promise<void> {
    await this.#attempt(() => this.#writeIndex());
    if (await this.#filling.foundDamage()) {
      await this.#future.discardBuild();
      for (const stage of [...this.#filling.stagesAfterDamage(), ...this.#stages]) {
        await stage.run();
      }
      await this.#writeIndex();
    }
  }

  #writeIndex(): Promise<void> {
    return this.#future.writeIndex(this.#filling.newStamps());
  }

  /** An action may fail on a damaged file before the scrub has come to it. */
  async #attempt(action: () => Promise<void>): Promise<void> {
    if (this.#hasFailedOnDamage) {
      return;
    }
    try {
      await action();
    } catch (error) {
      this.#hasFailedOnDamage = await this.#filling.foundDamage().catch(() => false);
      if (!this.#hasFailedOnDamage) {
        throw error;
      }
    }
  }
}

// The stages of a transaction that make the future root equal to the image, with the packages layered on it. All
// that can be checked is checked while that root is still intact.

import { posix } from "node:path";
import { messageOf } from "../../core/errors.ts";
import { isWithin } from "../../core/paths.ts";
import { MiB } from "../../core/sizes.ts";
import type { Stage } from "../../engine/run.ts";
import { isRuined } from "../../sources/difference/damage.ts";
import type { Finder } from "../../sources/difference/indexed-image.ts";
import { Stamps } from "../../sources/index/stamps.ts";
import { locate } from "../../sources/tree/roots.ts";
import { thinPoolUnder } from "../../system/block/thin-pool.ts";
import type { PackageLists } from "../packages/lists.ts";
import { KEPT_COPY, setCopyAside } from "../root/self-copy.ts";
import { PRISTINE_ETC } from "../state/paths.ts";
import type { Session } from "../system/session.ts";
import { futureSlotOf, labelOf, type MountedVolumes } from "../system/system.ts";
import { checkCanUnlockAndSign } from "../upgrade/boot-check.ts";
import type { MeasuredImage, Payload } from "../upgrade/payload.ts";
import type { RootWrite, WriteTarget } from "../upgrade/root-write.ts";
import { stampsOf } from "../upgrade/stored-images.ts";
import { BackgroundScrub } from "./background-scrub.ts";
import type { FutureRoot } from "./future-root.ts";
import { checkNotStopped } from "./guards.ts";
import { checkSpace, type SpaceEstimator } from "./space.ts";
import { canStage, planStaged, stage } from "./staging.ts";

export interface FillRequest {
  readonly payload: Payload;
  /** What must be added to the payload and removed from it. */
  readonly packages: PackageLists;
  /** How much of the files that stay is read back. */
  readonly scrubBytes: number;
  /** As in `root B (vos-b)`. */
  readonly rootName: string;
  /** Takes the root off the menu. */
  withdraw(): Promise<void>;
}

/** Rough speeds, which only weight the stages of the progress display. */
const FETCH_BYTES_PER_SECOND = 12 * MiB;
const UNPACK_BYTES_PER_SECOND = 150 * MiB;

export class Filling {
  readonly #session: Session;
  readonly #mounted: MountedVolumes;
  readonly #future: FutureRoot;
  readonly #space: SpaceEstimator;
  readonly #request: FillRequest;
  #planned: RootWrite | undefined;
  #isStaged = false;
  #cachingInodes: Promise<unknown> | undefined;
  #scrubBytes: number;
  #scrub: BackgroundScrub | undefined;

  constructor(
    session: Session,
    mounted: MountedVolumes,
    future: FutureRoot,
    space: SpaceEstimator,
    request: FillRequest,
  ) {
    this.#session = session;
    this.#mounted = mounted;
    this.#future = future;
    this.#space = space;
    this.#request = request;
    this.#scrubBytes = request.scrubBytes;
  }

  async stages(): Promise<Stage[]> {
    const { payload } = this.#request;
    const fill = [this.#comparing(), this.#clearing(), this.#writing()];
    if (!this.#hasPackages()) {
      return [this.#preparing(), ...fill];
    }
    this.#isStaged = await canStage(this.#session, this.#mounted, payload);
    return this.#isStaged
      ? [this.#preparing(), this.#layeringInVar(), ...fill]
      : [this.#preparing(), ...fill, this.#layeringInRoot()];
  }

  /** Whether the scrub that ran beside the stages has found damage. What they built must then not be booted. */
  async foundDamage(): Promise<boolean> {
    return (await this.#scrub?.findsDifference()) ?? false;
  }

  /** The stages that fill the root once more after `foundDamage`. They read all of it first. */
  stagesAfterDamage(): Stage[] {
    this.#scrubBytes = Number.POSITIVE_INFINITY;
    return [this.#comparing(), this.#clearing(), this.#writing()];
  }

  #hasPackages(): boolean {
    const { add, remove } = this.#request.packages;
    return add.length + remove.length > 0;
  }

  #preparing(): Stage {
    const { host, run } = this.#session;
    const { payload } = this.#request;
    const verb = payload.rehearse ? "rebuilding" : "fetching";
    return {
      phase: "unpack",
      title: payload.missingBytes > 0 ? `${verb} and checking the image` : "checking the image",
      estimatedSeconds: 0.5 + payload.missingBytes / FETCH_BYTES_PER_SECOND,
      run: async () => {
        // The comparison looks at every inode of the root. This runs ahead of it, and brings them in from the disk.
        const du = host.pipe(["du", "--summarize", this.#future.files.root], { accept: "all" });
        du.stdout.resume();
        this.#cachingInodes = Promise.allSettled([du.result]);
        host.cleanup.defer("stop du", async () => {
          du.stop();
          await this.#cachingInodes;
        });
        await this.#checkMayGoOn(await payload.prepare(run.meter.advance), payload.measure?.());
      },
    };
  }

  #layeringInVar(): Stage {
    const { payload, packages } = this.#request;
    return {
      phase: "unpack",
      title: "layering packages",
      estimatedSeconds: 10 + payload.estimatedBytes / UNPACK_BYTES_PER_SECOND,
      run: () =>
        this.#future.watchingPool(async () => {
          const { bytes, image } = await stage(this.#session, this.#mounted, payload, packages);
          await this.#checkMayGoOn(bytes, image);
        }, this.#session.system.files.locate("/var")),
    };
  }

  #comparing(): Stage {
    return {
      phase: "unpack",
      title: `comparing ${this.#request.rootName} with the image`,
      estimatedSeconds: 1,
      run: async () => {
        await this.#remakingIfRuined(() => this.#plan().finally(() => this.#cachingInodes));
        this.#checkNotStopped();
      },
    };
  }

  #clearing(): Stage {
    const { rootName, withdraw } = this.#request;
    return {
      phase: "unpack",
      // Only of what is outdated, but front ends know the step by this name.
      title: `emptying ${rootName}`,
      estimatedSeconds: 0.5,
      run: async () => {
        await this.#future.resetEtc(withdraw);
        // Without a pristine /etc, that has used the root to unpack the present image.
        if (!this.#mounted.root.exists(PRISTINE_ETC)) {
          await this.#plan();
        }
        await this.#remakingIfRuined(async () => {
          setCopyAside(this.#future.files);
          await this.#planned?.clear();
        });
      },
    };
  }

  #writing(): Stage {
    const { documents, missingBytes, estimatedBytes } = this.#request.payload;
    const write = async (): Promise<void> => this.#planned?.write(this.#session.run.meter.advance);
    return {
      phase: "unpack",
      title: `unpacking into ${this.#request.rootName}`,
      estimatedSeconds: 0.5 + (documents ? 3 * missingBytes : estimatedBytes) / UNPACK_BYTES_PER_SECOND,
      run: () => this.#future.watchingPool(() => this.#remakingIfRuined(write)),
    };
  }

  #layeringInRoot(): Stage {
    return {
      phase: "configure",
      title: "layering packages",
      estimatedSeconds: 10,
      run: () => this.#future.watchingPool(() => this.#future.layerPackages(this.#request.packages)),
    };
  }

  async #plan(): Promise<void> {
    const { host, system } = this.#session;
    const target = this.#target();
    await this.#stopScrub();
    this.#planned = await (this.#isStaged
      ? planStaged(host, system.files, target)
      : this.#request.payload.planWrite(target));
    const { unscrubbed = [] } = this.#planned;
    if (unscrubbed.length > 0) {
      this.#scrub = new BackgroundScrub(host, await this.#future.bareFolder(), unscrubbed);
    }
  }

  async #stopScrub(): Promise<void> {
    await this.#scrub?.stop();
    this.#scrub = undefined;
  }

  /** If the root turns out to be past mending, makes it anew and tries once more. */
  async #remakingIfRuined(action: () => Promise<void>): Promise<void> {
    try {
      await action();
    } catch (error) {
      const remake = isRuined(this.#future.files.root, error) && this.#future.remaker();
      if (!remake) {
        throw error;
      }
      this.#session.host.warn(`${this.#request.rootName} is made anew: ${messageOf(error)}`);
      await this.#request.withdraw();
      await this.#stopScrub();
      await remake();
      await this.#plan();
      await action();
    }
  }

  newStamps(): Stamps {
    return this.#planned?.newStamps?.() ?? new Stamps();
  }

  /** Call once the root is synced. */
  saveStamps(): void {
    this.#planned?.saveStamps?.();
  }

  async #checkMayGoOn(bytes: number, image: MeasuredImage | undefined): Promise<void> {
    if (image) {
      checkCanUnlockAndSign(this.#session, this.#mounted.boot, image.view);
    }
    checkSpace(await this.#space.forImage(bytes, image));
    this.#checkNotStopped();
  }

  #checkNotStopped(): void {
    if (this.#session.system.isRunning) {
      checkNotStopped();
    }
  }

  #target(): WriteTarget {
    const { system } = this.#session;
    const { files, volume } = this.#future;
    return {
      files,
      stampsPath: stampsOf(system, futureSlotOf(system)),
      scrubBytes: this.#scrubBytes,
      // Where damage is likely, or the work is dear to repeat, the root is read before anything is built on it.
      defersScrub: Number.isFinite(this.#scrubBytes) && !this.#hasPackages(),
      spared: ["/lost+found", KEPT_COPY],
      finders: this.#finders(),
      alwaysTrims: thinPoolUnder(volume.device) !== undefined,
    };
  }

  /** The present root has most files of an image. Its kernel was moved to the kernels' volume. */
  #finders(): Finder[] {
    const { system } = this.#session;
    const { root, init } = this.#mounted;
    const kernels = init.locate(`/${labelOf(system, system.present)}`);
    return [
      ({ path }) => ({ location: locate(root.root, path), offset: 0 }),
      ({ path }) =>
        isWithin(path, "/boot")
          ? { location: locate(kernels, `/${posix.basename(path)}`), offset: 0 }
          : undefined,
    ];
  }
}

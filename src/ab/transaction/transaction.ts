import { asInstallerError, InstallerError } from "../../core/errors.ts";
import { MiB } from "../../core/sizes.ts";
import type { Stage } from "../../engine/run.ts";
import { openVolume } from "../../system/block/volume.ts";
import { RootFiles } from "../../system/files/root-files.ts";
import { bytesIn, flushJournal, syncFilesystem } from "../../system/files/trees.ts";
import { mountsOf } from "../../system/mount/mounts.ts";
import { mountScoped } from "../../system/mount/temporary-mounts.ts";
import { checkLayering } from "../packages/layering.ts";
import {
  listsInForce,
  NO_PACKAGES,
  type PackageLists,
  pendingChanges,
  writeApplied,
  writeLists,
} from "../packages/lists.ts";
import { selfCopyBytes } from "../root/self-copy.ts";
import { amendConfig, type Config } from "../state/config.ts";
import { readKargs, writeKargs } from "../state/kargs.ts";
import { hasMarker, setMarker } from "../state/markers.ts";
import { type BootState, createdOf, newTrialId, type RootRecord, withDefault } from "../state/state.ts";
import { storeState } from "../state/store.ts";
import { completeState } from "../system/abroot-state.ts";
import type { Session } from "../system/session.ts";
import { futureSlotOf, labelOf, type MountedVolumes, rootName, WORK_FOLDER } from "../system/system.ts";
import { type Payload, presentPayload, storageOf, storedImages } from "../upgrade/payload.ts";
import { FutureRoot } from "./future-root.ts";
import {
  checkRoom,
  freeBytes,
  type Room,
  roomForKernel,
  roomForRoot,
  shortagesIn,
  watchingPool,
} from "./space.ts";
import { canStage, dropStaged, moveStaged, stage } from "./staging.ts";

/** What the future root is to have. All else stays as the present one has it. */
export interface Change {
  readonly payload?: Payload;
  readonly kargs?: string;
  readonly config?: Partial<Config>;
  readonly packages?: PackageLists;
  /** Also those that a copy of the present root has already. */
  readonly renewsPackages?: boolean;
  readonly dryRun?: boolean;
}

export interface Outcome {
  /** As in `root B (vos-b)`. */
  readonly root: string;
  readonly record: RootRecord;
  readonly downloadBytes: number;
}

/** For the two /etc snapshots, and for what the image adds to /var. */
const VAR_MARGIN = 16 * MiB;

/** Refuses where building the other root would cost the only one that is known to boot, or a change that waits. */
export function checkMayChange({ system: { isRunning, state, present } }: Session): void {
  if (!isRunning) {
    return;
  }
  if (hasMarker("finished")) {
    throw new InstallerError("machine", "a change is waiting for the next boot", {
      hint: "reboot, or drop it with installer rollback",
    });
  }
  if (state.trial && state.default === present) {
    throw new InstallerError(
      "machine",
      "this root has not yet come up whole, so the other one is still needed",
      { hint: "see systemctl status abroot-healthy" },
    );
  }
  checkNotStopped();
}

function checkNotStopped(): void {
  if (hasMarker("userStop")) {
    throw new InstallerError("timeout", "cancelled by upgrade --cancel", {
      hint: "upgrade --unblock lifts that",
    });
  }
}

/** Builds the future root, and makes it the default for one trial boot. */
export async function runTransaction(session: Session, change: Change): Promise<Outcome> {
  const { host, system } = session;
  checkMayChange(session);
  const parts = await system.parts();
  const state = await completeState(host, system, parts);
  const { device } = await parts.volumes.find(state.volumes[futureSlotOf(system)]);
  const [inUse] = mountsOf(device);
  if (inUse) {
    throw new InstallerError(
      "machine",
      `${device.path}, which is to be overwritten, is mounted on ${inUse.target}`,
      { hint: `umount ${inUse.target}` },
    );
  }
  const files = new RootFiles(
    await mountScoped(host, ["-o", change.dryRun ? "ro" : "rw", device.path], `${WORK_FOLDER}/future`),
  );
  const future = new FutureRoot(session, parts, state, files, await openVolume(host, device));
  return new Transaction(session, parts, state, future, change).run();
}

class Transaction {
  readonly #session: Session;
  readonly #parts: MountedVolumes;
  readonly #future: FutureRoot;
  readonly #change: Change;
  readonly #payload: Payload;
  readonly #lists: PackageLists;
  readonly #layering: PackageLists;
  #state: BootState;
  #record: RootRecord;

  constructor(session: Session, parts: MountedVolumes, state: BootState, future: FutureRoot, change: Change) {
    const { files, config } = session.system;
    this.#session = session;
    this.#parts = parts;
    this.#state = state;
    this.#future = future;
    this.#change = change;
    this.#payload = change.payload ?? presentPayload(session, parts);
    this.#lists = change.packages ?? listsInForce(files, config);
    const { add, remove } = pendingChanges(this.#payload.layered ?? NO_PACKAGES, this.#lists);
    this.#layering = {
      add: change.renewsPackages ? [...new Set([...add, ...this.#lists.add])] : add,
      remove,
    };
    const { digest, image, documents } = this.#payload;
    const kargs = change.kargs ?? readKargs(files);
    this.#record = {
      digest,
      timestamp: new Date().toISOString(),
      image,
      created: createdOf(documents),
      kargs,
      isProven: false,
      isOurs: true,
    };
  }

  async run(): Promise<Outcome> {
    const { host, system, run } = this.#session;
    const root = rootName(system, futureSlotOf(system));
    checkLayering(system.config, this.#layering);
    const { roots } = this.#state;
    if (!roots[system.present]?.isProven && roots[futureSlotOf(system)]?.isProven) {
      host.warn(`${root} is the only one that is known to boot, and this replaces it`);
    }
    if (!this.#change.dryRun) {
      await this.#dropLeftovers();
    }
    checkRoom([this.#roomInVar(), this.#roomForKernel()]);
    if (this.#change.dryRun) {
      await this.#payload.rehearse?.();
      for (const { message } of shortagesIn(await this.#roomForRoot(this.#payload.likelyBytes))) {
        host.warn(`by an estimate, ${message}`);
      }
      return { root, record: this.#record, downloadBytes: this.#payload.missingBytes };
    }
    await run.runStages(await this.#stages(root));
    return { root, record: this.#record, downloadBytes: this.#payload.missingBytes };
  }

  async #stages(root: string): Promise<Stage[]> {
    const { missingBytes, rehearse } = this.#payload;
    const verb = rehearse ? "rebuilding" : "fetching";
    return [
      {
        phase: "unpack",
        title: missingBytes > 0 ? `${verb} and checking the image` : "checking the image",
        estimatedSeconds: 1 + missingBytes / (12 * MiB),
        run: () => this.#prepare(),
      },
      ...(await this.#filling(root)),
      {
        phase: "configure",
        title: "merging /etc",
        estimatedSeconds: 1,
        run: this.#watchingPool(() => this.#adapt()),
      },
      {
        phase: "initramfs",
        title: root,
        estimatedSeconds: 12,
        run: this.#watchingPool(() => this.#future.makeBootable(this.#record.kargs ?? "")),
      },
      { phase: "release", title: "syncing and switching", estimatedSeconds: 2, run: () => this.#switch() },
    ];
  }

  /** The stages that put the image and the packages into the future root. */
  async #filling(root: string): Promise<Stage[]> {
    const { host, system, run } = this.#session;
    const { files } = this.#future;
    const unpackSeconds = 1 + this.#payload.likelyBytes / (150 * MiB);
    const empty: Stage = {
      phase: "unpack",
      title: `emptying ${root}`,
      estimatedSeconds: 2,
      run: () => this.#withdraw(),
    };
    const fill = (write: () => Promise<void>): Stage => ({
      phase: "unpack",
      title: `unpacking into ${root}`,
      estimatedSeconds: unpackSeconds,
      run: this.#watchingPool(write),
    });
    const unpack = fill(() => this.#payload.write(files, run.meter.advance));
    if (this.#layering.add.length + this.#layering.remove.length === 0) {
      return [empty, unpack];
    }

    if (await canStage(this.#session, this.#parts, this.#payload)) {
      const layerInVar: Stage = {
        phase: "unpack",
        title: "layering packages",
        estimatedSeconds: unpackSeconds + 10,
        run: this.#watchingPool(() => this.#stage(), system.files.locate("/var")),
      };
      return [layerInVar, empty, fill(() => moveStaged(host, system.files, files))];
    }
    const layerInRoot: Stage = {
      phase: "configure",
      title: "layering packages",
      estimatedSeconds: 10,
      run: this.#watchingPool(() => this.#future.layer(this.#layering)),
    };
    return [empty, unpack, layerInRoot];
  }

  /** What failed upgrades left must not take the room of this one. */
  async #dropLeftovers(): Promise<void> {
    const { host, system } = this.#session;
    storageOf(system).keepOnly(storedImages(system, this.#state), this.#payload.documents);
    await dropStaged(host, system.files);
  }

  async #prepare(): Promise<void> {
    await this.#checkMayEmpty(await this.#payload.prepare(this.#session.run.meter.advance));
  }

  async #stage(): Promise<void> {
    await this.#checkMayEmpty(await stage(this.#session, this.#parts, this.#payload, this.#layering));
  }

  async #checkMayEmpty(bytes: number): Promise<void> {
    checkRoom(await this.#roomForRoot(bytes));
    if (this.#session.system.isRunning) {
      checkNotStopped();
    }
  }

  /** Takes the future root off the menu before a byte of it changes. */
  async #withdraw(): Promise<void> {
    const { host, system } = this.#session;
    const { present, isRunning } = system;
    if (isRunning) {
      setMarker("finalizing", true);
    }
    const state = this.#state;
    this.#state = {
      ...state,
      default: present,
      trial: undefined,
      roots: { [present]: state.roots[present] },
    };
    await storeState(host, this.#parts.boot, this.#state);
    await this.#future.empty();
  }

  async #adapt(): Promise<void> {
    const { files } = this.#future;
    const conflicts = await this.#future.adapt(this.#record);
    for (const path of conflicts) {
      this.#session.host.warn(`${path} was changed both here and in the image, and the local version stays`);
    }
    this.#record = { ...this.#record, conflicts };
    this.#saveSettings(files);

    writeApplied(files, this.#lists);
  }

  async #switch(): Promise<void> {
    const { host, system } = this.#session;
    const slot = futureSlotOf(system);
    await this.#future.share();
    for (const folder of [this.#future.files.root, system.files.locate("/var")]) {
      await syncFilesystem(host, folder);
    }
    if (this.#parts.init !== this.#parts.boot) {
      await flushJournal(host, this.#parts.init.root);
    }
    const offered = { ...this.#state, roots: { ...this.#state.roots, [slot]: this.#record } };
    const state = withDefault(offered, slot, newTrialId(), false);
    await storeState(host, this.#parts.boot, state);
    // From here on it has happened, whatever else does.
    try {
      if (system.isRunning) {
        setMarker("finished", true);
      }
      storageOf(system).keepOnly(storedImages(system, state));
    } catch (error) {
      host.warn(`could not tidy up: ${asInstallerError(error).message}`);
    }
  }

  #saveSettings(files: RootFiles): void {
    const { kargs, config, packages } = this.#change;
    if (kargs !== undefined) {
      writeKargs(files, kargs);
    }
    if (config) {
      amendConfig(files, config);
    }
    if (packages) {
      writeLists(files, packages);
    }
  }

  #watchingPool(action: () => Promise<void>, written = this.#future.files.root): () => Promise<void> {
    return () => watchingPool(this.#session, this.#future.volume.device, written, action);
  }

  #kernelBytes(): number {
    const { system } = this.#session;
    return bytesIn(this.#parts.init.locate(`/${labelOf(system, system.present)}`));
  }

  #roomInVar(): Room {
    const { files } = this.#session.system;
    return {
      what: "/var",
      has: freeBytes(files.locate("/var")),
      needs: this.#payload.missingBytes + (this.#payload.scratchBytes ?? 0) + VAR_MARGIN,
    };
  }

  #roomForKernel(): Room {
    const labels = { volume: this.#state.volumes.init.label, future: this.#future.label };
    return roomForKernel(this.#parts.init, labels, this.#kernelBytes() * 1.2);
  }

  /** The initramfs is made in the root, from a folder about three times its size. */
  #roomForRoot(imageBytes: number): Promise<Room[]> {
    const { host, system } = this.#session;
    const needs = imageBytes + 3 * this.#kernelBytes() + (this.#payload.layered ? 0 : selfCopyBytes());
    return roomForRoot(
      host,
      rootName(system, futureSlotOf(system)),
      this.#future.files,
      this.#future.volume.device,
      needs,
    );
  }
}

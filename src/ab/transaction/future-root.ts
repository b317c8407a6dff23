import { renameSync } from "node:fs";
import type { Bootloader } from "../../bootloaders/bootloader.ts";
import { bootloaderOf } from "../../bootloaders/registry.ts";
import { allSettledOrThrow } from "../../core/wait.ts";
import { provisionLike } from "../../distro/tpm2/provision.ts";
import type { Stamps } from "../../sources/index/stamps.ts";
import { viewOfRoot } from "../../sources/index/system-files.ts";
import type { Volume } from "../../system/block/volume.ts";
import type { Host } from "../../system/exec/host.ts";
import { RootFiles } from "../../system/files/root-files.ts";
import { copyTree, emptyFilesystem, removeTree } from "../../system/files/trees.ts";
import { mountsWithin, unmountAll } from "../../system/mount/mounts.ts";
import { bindScoped } from "../../system/mount/temporary-mounts.ts";
import { type EtcPair, openConflicts, recordConflicts } from "../etc/conflicts.ts";
import { findProtected, type ProtectedPaths, setProtection } from "../etc/flags.ts";
import { mountpointsIn } from "../etc/fstab.ts";
import { snapshotEtc } from "../etc/late-edits.ts";
import { recordIds } from "../etc/ledger.ts";
import { changeOwners, planRenumbering } from "../etc/owners.ts";
import { layerPackages } from "../packages/layering.ts";
import type { PackageLists } from "../packages/lists.ts";
import { RootBuilder, removeCopiedKernel } from "../root/builder.ts";
import { makeMountpoints, recordPristineEtc, seedVar, shapeRoot } from "../root/layout.ts";
import { writeRootIndex } from "../root/root-index.ts";
import { readConfig } from "../state/config.ts";
import { IMAGE_CONFIG, KARGS, PRISTINE_ETC, pendingEtc, upperEtc, workEtc } from "../state/paths.ts";
import type { AbImage, BootState } from "../state/state.ts";
import type { Session } from "../system/session.ts";
import { type AbSystem, futureSlotOf, labelOf, type MountedVolumes, WORK_FOLDER } from "../system/system.ts";
import { type Payload, writeAfresh } from "../upgrade/payload.ts";
import { presentPayload } from "../upgrade/present-payload.ts";
import { FutureAdapter } from "./adapting.ts";
import { mountFuture, remakerOf } from "./future-volume.ts";
import { followImageKargs } from "./image-kargs.ts";
import { updateInitramfs } from "./initramfs.ts";
import { watchingPool } from "./pool-watch.ts";

const BARE_FUTURE = `${WORK_FOLDER}/bare-future`;

/** The root that is not in use, and each stage of building a system in it. No menu offers it meanwhile. */
export class FutureRoot {
  readonly files: RootFiles;
  readonly volume: Volume;
  readonly label: string;
  readonly #session: Session;
  readonly #host: Host;
  readonly #system: AbSystem;
  readonly #mounted: MountedVolumes;
  readonly #builder: RootBuilder;
  readonly #loader: Bootloader;
  readonly #adapter: FutureAdapter;
  /** Two folders: the present /etc as its image had it, and a snapshot of it as it is. `resetEtc` sets both. */
  #etc: EtcPair = { base: "", local: "" };
  #protectedPaths: ProtectedPaths = new Map();

  constructor(
    session: Session,
    mounted: MountedVolumes,
    { volumes }: BootState,
    files: RootFiles,
    volume: Volume,
  ) {
    this.#session = session;
    this.#host = session.host;
    this.#system = session.system;
    this.#mounted = mounted;
    this.files = files;
    this.volume = volume;
    this.label = labelOf(session.system, futureSlotOf(session.system));
    this.#loader = bootloaderOf(mounted.boot);
    this.#adapter = new FutureAdapter(session, files);
    this.#builder = new RootBuilder(
      session.host,
      { files, label: this.label, volume },
      {
        system: session.system.files,
        var: mounted.var,
        boot: mounted.boot,
        bootUuid: volumes.boot.uuid ?? "",
        kernels: mounted.init,
        kernelsUuid: volumes.init.uuid ?? "",
        loader: this.#loader,
        keyFolder: session.keyFolder,
      },
    );
  }

  /** Returns the function that makes the root's filesystem anew under its old names, if this machine can do that. */
  remaker(): (() => Promise<void>) | undefined {
    const remake = remakerOf(this.#host, { ...this.volume, label: this.label });
    return (
      remake &&
      (async () => {
        await this.#unmountAll();
        await remake();
        await mountFuture(this.#host, this.volume.device);
      })
    );
  }

  /**
   * Takes the snapshot of the present /etc that the later stages use, while `withdraw` takes this root off the menu.
   * Then empties the root's /etc overlay.
   */
  async resetEtc(withdraw: () => Promise<void>): Promise<void> {
    const { files, present } = this.#system;
    const pending = files.locateEntry(pendingEtc(this.label));
    await allSettledOrThrow([
      withdraw(),
      snapshotEtc(this.#host, files, this.#mounted.root, labelOf(this.#system, present), `${pending}-new`),
      findProtected(
        this.#host,
        files.locate("/etc"),
        files.locate(upperEtc(labelOf(this.#system, present))),
      ).then((found) => {
        this.#protectedPaths = found;
      }),
    ]);

    // After a rollback, the overlay may hold the only copy of what was edited in that root.
    if (files.exists(upperEtc(this.label)) && !files.exists(pendingEtc(this.label))) {
      const previous = files.locateEntry(`${upperEtc(this.label)}-previous`);
      await removeTree(this.#host, previous);
      renameSync(files.locateEntry(upperEtc(this.label)), previous);
    }
    for (const folder of [upperEtc(this.label), workEtc(this.label), pendingEtc(this.label)]) {
      await removeTree(this.#host, files.locateEntry(folder));
    }
    renameSync(`${pending}-new`, pending);
    this.#etc = { local: `${pending}/snapshot`, base: await this.#pristineEtc() };
  }

  /** Returns the /etc of the present image. If the present root kept no copy, the image is unpacked once more, in this root. */
  async #pristineEtc(): Promise<string> {
    const { root } = this.#mounted;
    if (root.exists(PRISTINE_ETC)) {
      return root.locate(PRISTINE_ETC);
    }

    const base = this.#system.files.locateEntry(`${pendingEtc(this.label)}/pristine`);
    await emptyFilesystem(this.#host, this.files.root);
    const payload = presentPayload(this.#session, this.#mounted);
    if (payload.documents) {
      await payload.prepare(() => {});
      await writeAfresh(payload, this.files);
    }
    // If the image is not stored either, the lower layer of the present /etc is the closest there is.
    const source = payload.documents ? this.files : root;
    await copyTree(this.#host, source.locate("/etc"), base);
    await emptyFilesystem(this.#host, this.files.root);

    // These describe the machine, so they must count as local changes even if the image has them.
    for (const name of ["fstab", "crypttab", "machine-id"]) {
      await removeTree(this.#host, `${base}/${name}`);
    }
    return base;
  }

  /** Runs an action that writes to `folder`, and ends the run before a thin pool under this root is full. */
  watchingPool(action: () => Promise<void>, folder = this.files.root): Promise<void> {
    return watchingPool(this.#session, this.volume.device, folder, action);
  }

  layerPackages(changes: PackageLists): Promise<void> {
    const { files: system, config } = this.#system;
    return layerPackages(this.#host, { root: this.files, system, config, etc: this.#etc }, changes);
  }

  /** Adapts the unpacked image to this machine, and returns the new conflicts in /etc. The /etc overlay stays mounted. */
  async adapt(image: AbImage, isNewImage: boolean): Promise<string[]> {
    const host = this.#host;
    const root = this.files;
    const system = this.#system.files;

    // This follows the layering of packages, whose scripts make keys and IDs as a builder does.
    await this.#adapter.editImage(isNewImage);
    const target = root.makeDirectory("/etc");
    const renumbering = planRenumbering(system, this.#etc.local, target);
    if (renumbering.isNeeded) {
      await changeOwners(host, root.root, renumbering);
      renumbering.rewriteTables(target);
    }

    // Where /home is a link into /var, a mount below it must not turn it back into a folder of the root.
    const mountpoints = mountpointsIn(system).map((path) =>
      path.replace(/^\/[^/]+/, (topFolder) => viewOfRoot(system).realPath(topFolder) ?? topFolder),
    );
    await shapeRoot(host, root, mountpoints);
    await recordPristineEtc(host, root, this.#loader);
    const conflicts = await this.#builder.mergeLocalEtc(this.#etc);
    const ownFiles = await this.#adapter.keepOwnFiles(this.#etc.local);
    if (isNewImage) {
      this.#adapter.followImageFstab(this.#etc.base);
      makeMountpoints(root, mountpointsIn(root));
    }
    this.#builder.recordImage(image, this.#mounted.root.read(IMAGE_CONFIG));
    return conflicts.filter((path) => !ownFiles.includes(path) && path !== KARGS);
  }

  /** Records the merge's conflicts together with those that are still open in the present root, and returns all. */
  recordConflicts(conflicts: readonly string[]): string[] {
    const { state, present } = this.#system;
    const etc = { local: this.files.locate("/etc"), base: this.files.locate(PRISTINE_ETC) };
    recordConflicts(etc.local, [...openConflicts(this.#etc, state.roots[present]?.conflicts), ...conflicts]);
    return openConflicts(etc);
  }

  /** Call after `adapt`. */
  followImageKargs(kargs: string): Promise<string> {
    return followImageKargs(this.#host, this.#loader, this.files, this.#etc.base, kargs);
  }

  /** Adds the installer, an initramfs and a menu entry, and moves the kernel to the init volume. */
  async makeBootable(kargs: string, payload: Payload, renewsInitramfs = false): Promise<void> {
    const { updateGrubCmd } = readConfig(this.files);
    provisionLike(this.files, this.#mounted.root);
    await this.#builder.makeBootable({
      kargs,
      kernelSource: this.files,
      localeSource: this.#mounted.root,
      prepare: async (chroot) => {
        await updateInitramfs(chroot, {
          session: this.#session,
          mounted: this.#mounted,
          volume: this.volume,
          adapter: this.#adapter,
          payload,
          isRequested: renewsInitramfs,
        });
        return this.#loader.entryTemplate?.(chroot, updateGrubCmd);
      },
    });
    removeCopiedKernel(this.files);
    await this.#adapter.runLastSteps();
    await setProtection(this.#host, this.files.locate("/etc"), this.#protectedPaths, true);
  }

  /** Returns a folder that shows the root without what is mounted in it, such as its /etc overlay. */
  async bareFolder(): Promise<string> {
    const isMounted = mountsWithin(BARE_FUTURE).length > 0;
    return isMounted ? BARE_FUTURE : bindScoped(this.#host, this.files.root, BARE_FUTURE);
  }

  /** Undoes what `adapt` and `makeBootable` did outside the root's own filesystem, so that it can be filled again. */
  async discardBuild(): Promise<void> {
    await unmountAll(this.#host, () => mountsWithin(this.files.locate("/etc")));
    await removeTree(this.#host, this.#mounted.init.locateEntry(`/${this.label}`));
  }

  /** Call once nothing more is written to the root. */
  async writeIndex(stamps: Stamps): Promise<void> {
    const files = new RootFiles(await this.bareFolder());
    const { init: kernels, boot } = this.#mounted;
    await writeRootIndex(this.#host, { files, label: this.label, kernels, boot, stamps });
  }

  /** Call once the root is synced. Whatever stays mounted is left to the run's clean-up, which reports it. */
  async unmount(): Promise<void> {
    await this.#unmountAll().catch(() => {});
  }

  #unmountAll(): Promise<void> {
    return unmountAll(this.#host, () => [this.files.root, BARE_FUTURE].flatMap(mountsWithin));
  }

  /** The only stage that changes what the present root sees, so it comes last. */
  async updateSharedVar(): Promise<void> {
    const { files } = this.#system;
    for (const etc of [this.#etc.local, this.files.locate("/etc")]) {
      recordIds(files, etc);
    }
    this.#loader.copyMenuPassword?.(this.files, this.#mounted.boot);
    await seedVar(this.#host, this.files, files.locate("/var"), this.#mounted.root);
  }
}

import { renameSync } from "node:fs";
import type { Bootloader } from "../../bootloaders/bootloader.ts";
import { bootloaderOf } from "../../bootloaders/registry.ts";
import { addInitramfsScripts, createInitramfs } from "../../distro/initramfs/registry.ts";
import type { Kernel } from "../../distro/kernels.ts";
import { newestKernel } from "../../distro/kernels.ts";
import type { Volume } from "../../system/block/volume.ts";
import type { Chroot } from "../../system/exec/chroot.ts";
import type { Host } from "../../system/exec/host.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { copyTree, emptyFilesystem, removeTree } from "../../system/files/trees.ts";
import { mountpointsIn } from "../etc/fstab.ts";
import { snapshotEtc } from "../etc/late-edits.ts";
import { recordIds } from "../etc/ledger.ts";
import { changeOwners, planRenumbering } from "../etc/owners.ts";
import { layerPackages } from "../packages/layering.ts";
import type { PackageLists } from "../packages/lists.ts";
import { RootBuilder, removeCopiedKernel } from "../root/builder.ts";
import { recordPristineEtc, seedVar, shapeRoot } from "../root/layout.ts";
import { readConfig } from "../state/config.ts";
import { IMAGE_CONFIG, PRISTINE_ETC, pendingEtc, upperEtc, workEtc } from "../state/paths.ts";
import type { AbImage, BootState } from "../state/state.ts";
import type { Session } from "../system/session.ts";
import { type AbSystem, futureSlotOf, labelOf, type MountedVolumes } from "../system/system.ts";
import { presentPayload } from "../upgrade/payload.ts";

/** The root that is not in use, and each stage of building a system in it. No menu offers it meanwhile. */
export class FutureRoot {
  readonly files: RootFiles;
  readonly volume: Volume;
  readonly label: string;
  readonly #session: Session;
  readonly #host: Host;
  readonly #system: AbSystem;
  readonly #parts: MountedVolumes;
  readonly #builder: RootBuilder;
  readonly #loader: Bootloader;
  #etc = { base: "", local: "" };

  constructor(
    session: Session,
    parts: MountedVolumes,
    { volumes }: BootState,
    files: RootFiles,
    volume: Volume,
  ) {
    this.#session = session;
    this.#host = session.host;
    this.#system = session.system;
    this.#parts = parts;
    this.files = files;
    this.volume = volume;
    this.label = labelOf(session.system, futureSlotOf(session.system));
    this.#loader = bootloaderOf(parts.boot);
    this.#builder = new RootBuilder(
      session.host,
      { files, label: this.label, volume },
      {
        system: session.system.files,
        var: parts.var,
        bootUuid: volumes.boot.uuid ?? "",
        kernels: parts.init,
        kernelsUuid: volumes.init.uuid ?? "",
        loader: this.#loader,
      },
    );
  }

  /** Also takes the picture of the present /etc that all later stages work from. */
  async empty(): Promise<void> {
    const { files, present } = this.#system;
    await emptyFilesystem(this.#host, this.files.root);
    // After a rollback, this may be the only copy of what was edited in that root.
    if (files.exists(upperEtc(this.label)) && !files.exists(pendingEtc(this.label))) {
      const previous = files.locateEntry(`${upperEtc(this.label)}-previous`);
      await removeTree(this.#host, previous);
      renameSync(files.locateEntry(upperEtc(this.label)), previous);
    }
    for (const path of [upperEtc, workEtc]) {
      await removeTree(this.#host, files.locateEntry(path(this.label)));
    }
    const local = await snapshotEtc(this.#host, files, this.#parts.root, {
      present: labelOf(this.#system, present),
      future: this.label,
    });
    this.#etc = { local, base: await this.#pristineEtc() };
  }

  /** Where the present root kept no record of its image's /etc, that is unpacked once more. */
  async #pristineEtc(): Promise<string> {
    const { root } = this.#parts;
    if (root.exists(PRISTINE_ETC)) {
      return root.locate(PRISTINE_ETC);
    }
    const base = this.#system.files.locateEntry(`${pendingEtc(this.label)}/pristine`);
    const payload = presentPayload(this.#session, this.#parts);
    if (payload.documents) {
      await payload.prepare(() => {});
      await payload.write(this.files, () => {});
    }
    await copyTree(this.#host, (payload.documents ? this.files : root).locate("/etc"), base);
    await emptyFilesystem(this.#host, this.files.root);
    // These are the machine's, whoever wrote them.
    for (const name of ["fstab", "crypttab", "machine-id"]) {
      await removeTree(this.#host, `${base}/${name}`);
    }
    return base;
  }

  layer(changes: PackageLists): Promise<void> {
    const { files: system, config } = this.#system;
    return layerPackages(this.#host, { root: this.files, system, config, etc: this.#etc }, changes);
  }

  /** Makes the image this machine's, and gives the conflicts in /etc. That stays mounted as it will be after booting. */
  async adapt(image: AbImage): Promise<string[]> {
    const [host, root, system] = [this.#host, this.files, this.#system.files];
    const target = root.makeDirectory("/etc");
    const renumbering = planRenumbering(system, this.#etc.local, target);
    if (renumbering.isNeeded) {
      await changeOwners(host, root.root, renumbering);
      renumbering.rewriteTables(target);
    }
    await shapeRoot(host, root, mountpointsIn(system));
    await recordPristineEtc(host, root, this.#loader);
    const conflicts = await this.#builder.mergeLocalEtc(this.#etc);
    this.#builder.recordImage(image, this.#parts.root.read(IMAGE_CONFIG));
    return conflicts;
  }

  /** Gives it the installer, an initramfs and a menu, and moves its kernel to the init volume. */
  async makeBootable(kargs: string): Promise<void> {
    const { updateInitramfsCmd, updateGrubCmd } = readConfig(this.files);
    addInitramfsScripts(this.files, { root: this.volume, others: [this.#parts.var] });
    await this.#builder.makeBootable({
      kargs,
      kernelSource: this.files,
      prepare: async (chroot) => {
        await updateInitramfs(chroot, updateInitramfsCmd);
        return this.#loader.entryTemplate(chroot, updateGrubCmd);
      },
    });
    removeCopiedKernel(this.files);
  }

  /** The only stage that adds to what the present root sees, so it comes last. */
  async share(): Promise<void> {
    const { files } = this.#system;
    for (const etc of [this.#etc.local, this.files.locate("/etc")]) {
      recordIds(files, etc);
    }
    await seedVar(this.#host, this.files, files.locate("/var"), this.#parts.root);
  }
}

/** `update-initramfs -u`, the usual configured command, makes none where there is none yet. */
async function updateInitramfs(root: Chroot, command: string): Promise<void> {
  // The command may install or remove a kernel, so /boot is read only after it.
  const kernel = (): Kernel => newestKernel(root.files.list("/boot"));
  if (command) {
    await root.shell(command);
  }
  if (command && kernel().initramfs) {
    return;
  }
  // ABRoot's own images lock the package manager's tools away.
  const isLocked = root.files.hasCommand("lpkg");
  if (isLocked) {
    await root.run(["lpkg", "--unlock"]);
  }
  await createInitramfs(root, kernel().version);
  if (isLocked) {
    await root.run(["lpkg", "--lock"]);
  }
}

import { renameSync } from "node:fs";
import {
  initrdAmong,
  installKernel,
  kernelFiles,
  kernelVersion,
  menuTemplate,
} from "../../bootloaders/grub/root-entry.ts";
import { addInitramfsScripts, createInitramfs } from "../../distro/initramfs/registry.ts";
import type { Volume } from "../../system/block/volume.ts";
import { Chroot } from "../../system/exec/chroot.ts";
import type { Host } from "../../system/exec/host.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { copyTree, emptyFilesystem, removeTree } from "../../system/files/trees.ts";
import { mountScoped, overlayArguments } from "../../system/mount/temporary-mounts.ts";
import { mountpointsIn, rootLineFor, setRootLine } from "../etc/fstab.ts";
import { snapshotEtc } from "../etc/late-edits.ts";
import { mergeEtc } from "../etc/merge.ts";
import { changeOwners, planAlignment, recordIds } from "../etc/owners.ts";
import { layerPackages } from "../packages/layering.ts";
import type { PackageLists } from "../packages/lists.ts";
import { writeBootFiles } from "../root/init-script.ts";
import { recordPristineEtc, seedVar, shapeRoot } from "../root/layout.ts";
import { ensureInstaller } from "../root/self-copy.ts";
import { readConfig } from "../state/config.ts";
import { PRISTINE_ETC, pendingEtc, upperEtc, workEtc } from "../state/paths.ts";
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
  #etc = { base: "", local: "" };

  constructor(session: Session, parts: MountedVolumes, files: RootFiles, volume: Volume) {
    this.#session = session;
    this.#host = session.host;
    this.#system = session.system;
    this.#parts = parts;
    this.files = files;
    this.volume = volume;
    this.label = labelOf(session.system, futureSlotOf(session.system));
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
  async adapt(): Promise<string[]> {
    const [host, root, system] = [this.#host, this.files, this.#system.files];
    const target = root.makeDirectory("/etc");
    const alignment = planAlignment(system, this.#etc.local, target);
    if (alignment.isNeeded) {
      await changeOwners(host, root.root, alignment);
      alignment.rewrite(target);
    }
    await shapeRoot(host, root, mountpointsIn(system));
    await recordPristineEtc(host, root);
    await mountScoped(
      host,
      overlayArguments([system.locate(upperEtc(this.label)), target], system.locate(workEtc(this.label))),
      target,
    );
    const conflicts = await mergeEtc(host, { ...this.#etc, target });
    setRootLine(root, rootLineFor(this.volume, root));
    return conflicts;
  }

  /** Gives it the installer, an initramfs and a menu, and moves its kernel to the init volume. */
  async makeBootable(kargs: string, uuids: { boot: string; init: string }): Promise<void> {
    const [host, root] = [this.#host, this.files];
    const { updateInitramfsCmd, updateGrubCmd, healthTimeout } = readConfig(root);
    writeBootFiles(root, { label: this.label, var: this.#parts.var, bootUuid: uuids.boot, healthTimeout });
    addInitramfsScripts(root, { root: this.volume, others: [this.#parts.var] });
    const template = await host.withCleanupScope(async () => {
      const chroot = new Chroot(host, root.root, {});
      host.cleanup.defer("leave the chroot", () => chroot.leave());
      await ensureInstaller(host, chroot);
      await updateInitramfs(chroot, updateInitramfsCmd);
      return menuTemplate(chroot, updateGrubCmd);
    });
    await installKernel(host, root, this.#parts.init, {
      label: this.label,
      root: this.volume,
      kargs,
      initUuid: uuids.init,
      template,
    });
    for (const name of kernelFiles(root.list("/boot"))) {
      root.remove(`/boot/${name}`);
    }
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
  const version = (): string => kernelVersion(root.files.list("/boot"));
  if (command) {
    await root.shell(command);
  }
  if (command && initrdAmong(root.files.list("/boot"), version())) {
    return;
  }
  // ABRoot's own images lock the package manager's tools away.
  const isLocked = root.files.hasCommand("lpkg");
  if (isLocked) {
    await root.run(["lpkg", "--unlock"]);
  }
  await createInitramfs(root, version());
  if (isLocked) {
    await root.run(["lpkg", "--lock"]);
  }
}

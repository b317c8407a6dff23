// The initramfs of the root that a transaction builds: an earlier one, the image's, or a new one.

import { truncateSync } from "node:fs";
import { isPlainVolume, readyInitramfs, readyInitramfsOf } from "../../distro/adaptations/boot-files.ts";
import { addInitramfsScripts, createInitramfs } from "../../distro/initramfs/registry.ts";
import { keepImageInitramfs, noticeOfGenerating } from "../../distro/initramfs/reuse/image.ts";
import {
  KernelInitramfs,
  type Recorded,
  type Setting,
  unlessDoubted,
} from "../../distro/initramfs/reuse/kernel-initramfs.ts";
import {
  describesFile,
  type InitramfsRecord,
  readRecord,
  recordName,
  startsWithBase,
  writeRecord,
} from "../../distro/initramfs/reuse/record.ts";
import { Doubt } from "../../distro/initramfs/reuse/rules.ts";
import { initramfsOf, type Kernel, newestKernel } from "../../distro/kernels.ts";
import type { Volume } from "../../system/block/volume.ts";
import type { Chroot } from "../../system/exec/chroot.ts";
import { readApplied } from "../packages/lists.ts";
import { stampOfUsrLocal } from "../root/local-folders.ts";
import { readInitramfsMode } from "../setup/initramfs-setting.ts";
import { readConfig } from "../state/config.ts";
import type { Session } from "../system/session.ts";
import { futureSlotOf, labelOf, type MountedVolumes } from "../system/system.ts";
import type { Payload } from "../upgrade/payload.ts";
import type { FutureAdapter } from "./adapting.ts";

export interface InitramfsJob {
  readonly session: Session;
  readonly mounted: MountedVolumes;
  /** The future root's volume. */
  readonly volume: Volume;
  readonly adapter: FutureAdapter;
  /** What the future root was filled from. */
  readonly payload: Payload;
  /** The generator must run, whatever could be reused. */
  readonly isRequested?: boolean;
}

/** Leaves a current initramfs in the root's /boot, with the record of its inputs if there is one. */
export async function updateInitramfs(root: Chroot, job: InitramfsJob): Promise<void> {
  const { session, mounted, volume, adapter, isRequested } = job;
  const { files } = root;
  addInitramfsScripts(files, { root: volume, others: [mounted.var] });

  // The command may install or remove a kernel, so /boot is read only after it.
  const command = readConfig(files).updateInitramfsCmd;
  if (command) {
    await root.shell(command);
  }
  const kernel = newestKernel(files.list("/boot"));
  const { version } = kernel;
  const isReady = adapter.isTurnedOn(readyInitramfs) && isPlainVolume(volume) && readyInitramfsOf(files);
  // The usual command, `update-initramfs -u`, only updates, so a missing initramfs is still created.
  if (isReady || (command && kernel.initramfs)) {
    return writeRecord(files, version, undefined);
  }

  const earlier = recordedOf(job, kernel);
  const setting = { host: session.host, root, volume, version, records: earlier.map(({ record }) => record) };
  const mode = command || isRequested ? "generate" : readInitramfsMode(files);
  if (mode === "image") {
    await dropAddition(setting, earlier);
    const record = await keepImageInitramfs(setting);
    // It says where the addition begins, and vouches for nothing.
    return writeRecord(files, version, record && { ...record, inputs: {} });
  }
  const reused = mode === "auto" ? await reuse(setting, earlier, job) : undefined;
  writeRecord(files, version, reused ?? (await generate(setting, job)));
}

/** The initramfs files that the two roots have for this kernel, the present root's first. */
function recordedOf(
  { session: { system }, mounted: { init } }: InitramfsJob,
  { version }: Kernel,
): Recorded[] {
  // A build that did not finish may have packed files that the disk had damaged.
  const finished = system.state.roots[futureSlotOf(system)] ? [futureSlotOf(system)] : [];
  return [system.present, ...finished].flatMap((slot) => {
    const folder = `/${labelOf(system, slot)}`;
    const name = initramfsOf(init.list(folder), version);
    const record = readRecord(init, `${folder}/${recordName(version)}`);
    return name && record ? { name, file: init.locate(`${folder}/${name}`), record } : [];
  });
}

/** A copy of the present root has the present initramfs in /boot, in place of the image's. */
async function dropAddition(setting: Setting, earlier: readonly Recorded[]): Promise<void> {
  const { file } = (await KernelInitramfs.open(setting)).inBoot() ?? {};
  const same = file && earlier.find(({ record }) => record.addition.bytes > 0 && describesFile(record, file));
  if (file && same) {
    truncateSync(file, same.record.base.bytes);
  }
}

/** Says why, if there is an initramfs but it cannot be reused. */
async function reuse(
  setting: Setting,
  earlier: readonly Recorded[],
  job: InitramfsJob,
): Promise<InitramfsRecord | undefined> {
  const initramfs = await KernelInitramfs.open(setting);
  const imageId = imageIdOf(setting, job);
  const doubts: Doubt[] = [];
  for (const recorded of earlier) {
    const outcome = await unlessDoubted(() => initramfs.reuseRecorded(recorded, imageId));
    if (!(outcome instanceof Doubt)) {
      return outcome;
    }
    doubts.push(outcome);
  }

  const shipped = initramfs.inBoot();
  const outcome =
    shipped && (await unlessDoubted(() => reuseImage(setting, initramfs, shipped.file, earlier, job)));
  if (outcome && !(outcome instanceof Doubt)) {
    return outcome;
  }
  const doubt = outcome ?? doubts[0];
  if (doubt) {
    noticeOfGenerating(setting, doubt.message);
  }
  return undefined;
}

async function reuseImage(
  setting: Setting,
  initramfs: KernelInitramfs,
  file: string,
  earlier: readonly Recorded[],
  job: InitramfsJob,
): Promise<InitramfsRecord> {
  // The same file cannot be current both before and after one of its inputs changed.
  for (const { record } of earlier.filter(({ record }) => Object.keys(record.inputs).length > 0)) {
    const change = startsWithBase(record, file) && initramfs.changedInput(record, imageIdOf(setting, job));
    if (change) {
      throw new Doubt(`${change} has changed`);
    }
  }
  if (job.payload.appliedPackages) {
    throw new Doubt("the image is not stored, and nothing says that the present initramfs is current");
  }
  if (hasLayeredPackages(setting)) {
    throw new Doubt("packages are layered on the image");
  }
  return initramfs.reuseImage(job.payload.history?.());
}

function hasLayeredPackages({ root }: Setting): boolean {
  const { add, remove } = readApplied(root.files);
  return add.length + remove.length > 0;
}

/** What determines everything outside /etc. Layered packages may come in other versions each time. */
function imageIdOf(
  setting: Setting,
  { session, payload: { digest, appliedPackages } }: InitramfsJob,
): string | undefined {
  const usrLocal = stampOfUsrLocal(session.system.files);
  if (!digest || hasLayeredPackages(setting) || usrLocal === undefined) {
    return undefined;
  }
  return `${appliedPackages ? "a copy of a root with " : ""}${digest}${usrLocal && ` and ${usrLocal}`}`;
}

async function generate(setting: Setting, job: InitramfsJob): Promise<InitramfsRecord | undefined> {
  const { root, version } = setting;
  // ABRoot's own images disable the package manager's tools with lpkg.
  const isLocked = root.files.hasCommand("lpkg");
  if (isLocked) {
    await root.run(["lpkg", "--unlock"]);
  }
  await createInitramfs(root, version);
  if (isLocked) {
    await root.run(["lpkg", "--lock"]);
  }
  return (await KernelInitramfs.open(setting)).recordGenerated(imageIdOf(setting, job));
}

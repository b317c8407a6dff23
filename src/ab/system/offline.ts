import { readFileSync, statSync } from "node:fs";
import { resolve } from "node:path";
import { findBootloader } from "../../bootloaders/registry.ts";
import { InstallerError, ignoring } from "../../core/errors.ts";
import { Secret } from "../../core/secret.ts";
import { LUKS } from "../../disk-model/model.ts";
import { DATABASE_FOLDERS } from "../../distro/packages/registry.ts";
import { BlockDevice } from "../../system/block/device.ts";
import { releaseDevice, systemMountOn } from "../../system/block/holders.ts";
import { attachImage, findLoop } from "../../system/block/loop.ts";
import { findUnlocked } from "../../system/block/luks.ts";
import { Partitioner } from "../../system/block/partition-table.ts";
import { openVolume, type Volume } from "../../system/block/volume.ts";
import type { Host } from "../../system/exec/host.ts";
import { RootFiles } from "../../system/files/root-files.ts";
import { bindScoped, mountScoped, overlayArguments } from "../../system/mount/temporary-mounts.ts";
import { readConfig } from "../state/config.ts";
import { upperEtc, workEtc } from "../state/paths.ts";
import type { BootState } from "../state/state.ts";
import { type AbSystem, type MountedVolumes, readState, stateOfAbroot, WORK_FOLDER } from "./system.ts";
import { type FoundVolume, Volumes } from "./volumes.ts";

const PASSPHRASE = "DISK_PASSPHRASE";
const MAY_HOLD_A_MENU = /^(ext[234]|vfat|xfs)$/;

/** Mounts a system that is not running, as it would mount itself. Its default root is the present one. */
export async function openOffline(
  host: Host,
  path: string,
  { writes, wasKilled }: { writes: boolean; wasKilled: boolean },
): Promise<AbSystem> {
  const volumes = await Volumes.on(host, [await openDisk(host, path, wasKilled)]);
  const mount = async (
    { device }: Pick<FoundVolume, "device">,
    folder: string,
    isWritten = writes,
  ): Promise<RootFiles> =>
    new RootFiles(await mountScoped(host, ["-o", isWritten ? "rw" : "ro", device.path], folder));
  const bootVolume = await findBoot(host, volumes, path);
  const boot = await mount(bootVolume, `${WORK_FOLDER}/boot`);
  const read = readState(boot, () => undefined);
  const present = typeof read === "string" ? read : read.state.default;
  const root = await mount(
    await volumes.find(typeof read === "string" ? { label: `vos-${read}` } : read.state.volumes[present]),
    `${WORK_FOLDER}/present`,
  );
  const stateIn = (files: RootFiles): BootState =>
    typeof read === "string" ? stateOfAbroot(readConfig(files), root, read, read) : read.state;

  const files = new RootFiles(await bindScoped(host, root.root, `${WORK_FOLDER}/system`));
  const varVolume = await openVar(host, volumes, stateIn(root), root);
  await mount(varVolume, files.locate("/var"));
  const { label } = stateIn(root).volumes[present];
  const layers = [files.locate(upperEtc(label)), root.locate("/etc")];
  if (writes || files.exists(upperEtc(label))) {
    await mountScoped(
      host,
      overlayArguments(layers, writes ? files.locate(workEtc(label)) : undefined),
      files.locate("/etc"),
    );
  }
  const state = stateIn(files);

  const parts = async (): Promise<MountedVolumes> => {
    const { init, boot: bootName } = state.volumes;
    const initFiles =
      init.label === bootName.label ? boot : await mount(await volumes.find(init), `${WORK_FOLDER}/init`);
    return { root, boot, init: initFiles, var: varVolume, volumes };
  };
  const isUnsettled = typeof read !== "string" && read.isUnsettled;
  return {
    isRunning: false,
    files,
    ownFiles: DATABASE_FOLDERS.some((folder) => root.exists(folder)) ? root : files,
    get config() {
      return readConfig(files);
    },
    present,
    state,
    isUnsettled,
    boot,
    parts,
  };
}

async function openDisk(host: Host, path: string, wasKilled: boolean): Promise<BlockDevice> {
  const given = BlockDevice.find(path);
  if (given?.partitionNumber !== undefined) {
    throw new InstallerError("usage", `${path} is a partition of ${given.disk.path}, not a disk`);
  }
  if (given && systemMountOn(given)) {
    throw new InstallerError("machine", `${path} holds the running system`, { hint: "leave --disk out" });
  }
  if (!given) {
    await checkImageFile(host, path, wasKilled);
  }
  const disk = given ?? (await attachImage(host, resolve(path)));
  await new Partitioner(host, disk).announce();
  return disk;
}

async function checkImageFile(host: Host, path: string, wasKilled: boolean): Promise<void> {
  const stats = ignoring(["ENOENT", "ENOTDIR"], () => statSync(path, { bigint: true }));
  if (!stats?.isFile() || stats.size === 0n) {
    throw new InstallerError("machine", `${path} is neither a disk nor an image file`);
  }
  // QEMU locks the images that it runs from.
  const number = (value: bigint): string => value.toString(16).padStart(2, "0");
  const file = `${number((stats.dev >> 8n) & 0xfffn)}:${number((stats.dev & 0xffn) | ((stats.dev >> 12n) & 0xfff00n))}:${stats.ino}`;
  const locks = ignoring(["ENOENT"], () => readFileSync("/proc/locks", "utf8")) ?? "";
  if (locks.split("\n").some((line) => line.includes(" OFDLCK ") && line.includes(` ${file} `))) {
    throw new InstallerError("machine", `${path} is in use, most likely by a virtual machine`, {
      hint: "shut that down first",
    });
  }
  // The volumes that a killed run opened keep its loop device from going.
  const loop = wasKilled ? await findLoop(host, resolve(path)) : undefined;
  if (loop?.attribute("loop/autoclear") === "1") {
    await releaseDevice(host, loop);
  }
}

async function findBoot(host: Host, volumes: Volumes, path: string): Promise<FoundVolume> {
  const usual = volumes.labelled("vos-boot");
  if (usual) {
    return usual;
  }
  const candidates = volumes.all
    .filter(({ type }) => MAY_HOLD_A_MENU.test(type))
    .sort((a, b) => a.device.bytes - b.device.bytes);
  for (const candidate of candidates) {
    // Even a read-only mount replays the journal, and this may be another system's.
    const options = /^ext[34]$|^xfs$/.test(candidate.type) ? "ro,norecovery" : "ro";
    const look = async (): Promise<boolean> =>
      findBootloader(
        new RootFiles(await mountScoped(host, ["-o", options, candidate.device.path], `${WORK_FOLDER}/boot`)),
      ) !== undefined;
    if (await host.withCleanupScope(look).catch(() => host.signal.throwIfAborted())) {
      return candidate;
    }
  }
  throw new InstallerError("machine", `${path} holds no A/B system`, {
    hint: "install one with the preset ab or ab-thin",
  });
}

async function openVar(
  host: Host,
  volumes: Volumes,
  { volumes: names }: BootState,
  root: RootFiles,
): Promise<Volume> {
  const crypttab = root.read("/etc/crypttab") ?? "";
  const listed = volumes.all.find(({ type, uuid }) => type === LUKS && uuid && crypttab.includes(uuid));
  const { device, type } =
    (!names.var.uuid && !volumes.labelled(names.var.label) && listed) || (await volumes.find(names.var));
  const secret = process.env[PASSPHRASE] === undefined ? undefined : new Secret({ env: PASSPHRASE });
  if (secret) {
    await secret.load(host.signal);
    host.conceal(secret);
  } else if (type === LUKS && !findUnlocked(device) && !process.stdin.isTTY) {
    throw new InstallerError(
      "usage",
      "/var is encrypted, and there is no terminal to ask for its passphrase",
      { hint: `set ${PASSPHRASE}` },
    );
  }
  return openVolume(host, device, secret);
}

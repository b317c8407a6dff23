// Finds and mounts the volume of the root that is not in use. If its filesystem is ruined, that is made anew.

import { randomUUID } from "node:crypto";
import { InstallerError, messageOf } from "../../core/errors.ts";
import { makeFilesystem } from "../../filesystems/formatting.ts";
import { MAKEABLE_FILESYSTEMS } from "../../filesystems/registry.ts";
import type { BlockDevice } from "../../system/block/device.ts";
import { readSignature } from "../../system/block/signature.ts";
import { openVolume, type Volume } from "../../system/block/volume.ts";
import type { Host } from "../../system/exec/host.ts";
import { ToolError } from "../../system/exec/run.ts";
import { hasTool } from "../../system/exec/tools.ts";
import { RootFiles } from "../../system/files/root-files.ts";
import { mountHolding, mountsOf } from "../../system/mount/mounts.ts";
import { mountScoped } from "../../system/mount/temporary-mounts.ts";
import { type BootState, type VolumeName, withOnlyRoot } from "../state/state.ts";
import { storeState } from "../state/store.ts";
import type { Session } from "../system/session.ts";
import { futureSlotOf, type MountedVolumes, rootName, WORK_FOLDER } from "../system/system.ts";
import { notOwn, unlockOwn } from "../system/unlocking.ts";

/** What mount says of a filesystem that its driver finds damaged, as opposed to a busy device or a missing driver. */
const DAMAGED =
  /bad superblock|can't read superblock|needs cleaning|Bad message|No such file or directory|Stale file handle|not a directory/i;

export interface FutureVolume {
  readonly files: RootFiles;
  readonly volume: Volume;
  /** Without the root, if that was made anew. */
  readonly state: BootState;
}

/** Comparing the root with an image must not write its access times. */
export async function mountFuture(
  host: Host,
  device: BlockDevice,
  access: "rw" | "ro" = "rw",
): Promise<RootFiles> {
  return new RootFiles(
    await mountScoped(host, ["-o", `${access},noatime`, device.path], `${WORK_FOLDER}/future`),
  );
}

/** Returns the function that makes a filesystem anew under its old names, if this machine can do that. */
export function remakerOf(
  host: Host,
  { device, type, uuid, label }: Pick<Volume, "device" | "type" | "uuid"> & { label: string },
): (() => Promise<void>) | undefined {
  const filesystem = MAKEABLE_FILESYSTEMS.find((candidate) => candidate.type === type);
  const keepsUuid = filesystem?.mkfs.uuidOptions?.(uuid);
  if (!filesystem || !keepsUuid || !hasTool(filesystem.mkfs.tool)) {
    return undefined;
  }
  // Where the state does not say where the volume lies, the next run could not find it without a signature.
  return () => host.uninterrupted(() => makeFilesystem(host, device, filesystem, label, keepsUuid));
}

export async function openFutureVolume(
  session: Session,
  mounted: MountedVolumes,
  state: BootState,
  dryRun: boolean,
): Promise<FutureVolume> {
  const { host, system } = session;
  const slot = futureSlotOf(system);
  const name = state.volumes[slot];
  const { device, luksDevice, type } = await findFutureDevice(host, mounted, name);
  const blank = type === undefined;
  checkNotMounted(device);

  const open = async (): Promise<Omit<FutureVolume, "state">> => ({
    files: await mountFuture(host, device, dryRun ? "ro" : "rw"),
    volume: await openVolume(host, luksDevice ?? device),
  });
  let damage = `${device.path} has lost its filesystem`;
  try {
    if (!blank) {
      return { ...(await open()), state };
    }
  } catch (error) {
    const isOwn = mounted.volumes.all.some(
      (found) => found.device.name === (luksDevice ?? device).name && found.uuid === name.uuid,
    );
    if (!(isOwn && error instanceof ToolError && error.result.mentions(DAMAGED))) {
      throw error;
    }
    damage = messageOf(error);
  }

  // Both roots were made alike. The state has the UUID of an encrypted root's LUKS volume, not of its filesystem.
  const newType = type ?? mountHolding(mounted.root.root)?.type ?? "";
  const uuid = luksDevice ? randomUUID() : name.uuid;
  const remake = uuid && remakerOf(host, { device, type: newType, uuid, label: name.label });
  if (!remake || dryRun) {
    throw new InstallerError("machine", `${rootName(system, slot)} is ruined: ${damage}`, {
      hint: remake
        ? "without --dry-run, it is made anew"
        : `make a filesystem with the label ${name.label} there`,
    });
  }
  host.warn(`${rootName(system, slot)} is made anew: ${damage}`);
  const withdrawn = withOnlyRoot(state, system.present);
  await storeState(host, mounted, withdrawn);
  await remake();
  return { ...(await open()), state: withdrawn };
}

/** `type` is absent if the filesystem has lost its signature. */
async function findFutureDevice(
  host: Host,
  { volumes, volumeKey }: MountedVolumes,
  name: VolumeName,
): Promise<{ device: BlockDevice; luksDevice?: BlockDevice; type?: string }> {
  const blank = volumes.findBlank(name);
  if (blank && volumeKey) {
    throw notOwn(blank, "has lost its LUKS header");
  }
  if (blank) {
    return { device: blank };
  }
  const found = await volumes.find(name);
  if (!volumeKey) {
    return found;
  }
  const device = await unlockOwn(host, found, name.label, volumeKey);
  return { device, luksDevice: found.device, type: (await readSignature(host, device.path))?.type };
}

function checkNotMounted(device: BlockDevice): void {
  const [inUse] = mountsOf(device);
  if (inUse) {
    throw new InstallerError(
      "machine",
      `${device.path}, which is to be overwritten, is mounted on ${inUse.target}`,
      {
        hint: `umount ${inUse.target}`,
      },
    );
  }
}

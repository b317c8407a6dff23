import { existsSync, lstatSync, statSync } from "node:fs";
import { resolve } from "node:path";
import { InstallerError, ignoring } from "../../core/errors.ts";
import type { Secret } from "../../core/secret.ts";
import { roundDown } from "../../core/sizes.ts";
import { Layout } from "../../disk-model/layout.ts";
import {
  type Block,
  type Content,
  type Disk,
  innermost,
  isDisk,
  isPartition,
  LUKS,
  PHYSICAL_VOLUME,
} from "../../disk-model/model.ts";
import type { Extent } from "../../disk-model/table.ts";
import { contentSize } from "../../filesystems/content-size.ts";
import { BlockDevice } from "../../system/block/device.ts";
import { devicesUnder } from "../../system/block/holders.ts";
import { attachImage, attachRange, findLoop } from "../../system/block/loop.ts";
import { findUnlocked, openLuks } from "../../system/block/luks.ts";
import { splitMappingName } from "../../system/block/lvm.ts";
import { Partitioner, readTable } from "../../system/block/partition-table.ts";
import { type RunNote, readNote } from "../../system/block/run-note.ts";
import { readSignature } from "../../system/block/signature.ts";
import { settleUdev } from "../../system/block/udev.ts";
import type { Host } from "../../system/exec/host.ts";
import { hasTool } from "../../system/exec/tools.ts";
import { useOf } from "./device-use.ts";
import { hasFeature } from "./features.ts";
import { checkWritable, isPermitted } from "./permissions.ts";

/** Reads disks into the model. It opens nothing for writing, and reads no disk that it is not asked about. */
export class DiskProbe {
  readonly host: Host;
  readonly layout = new Layout(isTakenInDev);
  /** By the kernel's name. */
  readonly #blocks = new Map<string, Block>();
  readonly #images = new Map<string, Disk>();
  /** Whether a surveyed device is a physical volume, or has something standing on it. */
  readonly found = { physicalVolume: false, mapping: false, array: false };

  readonly notes = new Map<Disk, RunNote | "blank" | undefined>();

  constructor(host: Host) {
    this.host = host;
  }

  blockOf(device: BlockDevice): Block | undefined {
    return this.#blocks.get(device.name);
  }

  /** The surveyed blocks that a file on this machine depends on. */
  blocksUnder(path: string): Block[] {
    const image = this.#images.get(fileIdentity(path));
    return [...(image ? [image] : []), ...devicesUnder(path).flatMap((device) => this.blockOf(device) ?? [])];
  }

  async disk(device: BlockDevice): Promise<Disk> {
    const known = this.blockOf(device);
    if (known) {
      return known as Disk;
    }
    const { path, bytes, sectorSize } = device;
    if (bytes === 0) {
      throw new InstallerError("machine", `${path} is empty, or has no medium`);
    }
    const image = device.attribute("loop/backing_file");
    const partitionPrefix = /\d$/.test(path) ? `${path}p` : path;
    const disk: Disk = { id: path, bytes, sectorSize, above: [], partitionPrefix, image, isTarget: false };
    await this.#read(disk, path, device);
    return disk;
  }

  /** An image file that will be at least `bytes` large. */
  async image(id: string, path: string, bytes: number): Promise<Disk> {
    const file = resolve(path);
    const stats = ignoring(["ENOENT", "ENOTDIR"], () => statSync(file));
    if (stats && !stats.isFile()) {
      throw new InstallerError("machine", `${path} is not a regular file`, { hint: 'a device is a "path"' });
    }
    if (!stats?.size && bytes === 0) {
      throw new InstallerError("recipe", `${path} is missing or empty, so it needs a "size"`);
    }
    checkWritable(file);
    const loop = stats && (await findLoop(this.host, file));
    const twin = this.#images.get(fileIdentity(file)) ?? (loop && this.blockOf(loop));
    if (twin) {
      throw new InstallerError("recipe", `${path} is the same disk as ${twin.id}`);
    }
    const sectorSize = loop?.sectorSize ?? 512;
    const size = roundDown(Math.max(bytes, stats?.size ?? 0), sectorSize);
    const disk: Disk = {
      id,
      bytes: size,
      sectorSize,
      above: [],
      partitionPrefix: `${id}:`,
      image: path,
      isTarget: false,
    };
    this.#images.set(fileIdentity(file), disk);
    if (stats?.size) {
      await this.#read(disk, loop?.path ?? file, loop);
    } else {
      this.layout.disks.push(disk);
      this.notes.set(disk, "blank");
    }
    return disk;
  }

  /** Lends `action` a kept block as a device, unless a tool is missing, which is refused anyway. */
  readonly inspect = async <T>(
    block: Block,
    tools: readonly string[],
    action: (host: Host, device: string) => Promise<T>,
  ): Promise<T | undefined> => {
    if (!tools.every(hasTool)) {
      return undefined;
    }
    return this.host.withCleanupScope(async () => action(this.host, (await this.#deviceFor(block)).path));
  };

  /** Opens a kept LUKS volume read-only, so that what it holds can be planned with. */
  async unlock(block: Block, password: Secret): Promise<void> {
    const { content } = block;
    if (
      content?.type !== LUKS ||
      !content.uuid ||
      innermost(block) ||
      !password.isLoaded ||
      !hasTool("cryptsetup")
    ) {
      return;
    }
    if ((await hasFeature(this.host, "dm-crypt")) === false) {
      return;
    }
    const device = await this.#deviceFor(block);
    await openLuks(this.host, device, content.uuid, password, { readOnly: true });
    await settleUdev(this.host);
    await this.#adoptInside(block, device);
  }

  /** What is in an image file has no node yet. */
  async #deviceFor(block: Block): Promise<BlockDevice> {
    if (process.geteuid?.() !== 0) {
      throw needsRoot(block.id);
    }
    const own = BlockDevice.find(block.id);
    // Logical partitions are renumbered when one before them goes.
    if (own && (!isPartition(block) || own.startByte === block.start)) {
      return own;
    }
    const disk = isPartition(block) ? block.disk : block;
    const path = isDisk(disk) && !BlockDevice.find(disk.id) ? resolve(disk.image ?? "") : disk.id;
    return attachRange(this.host, path, isPartition(block) ? block : { start: 0, end: block.bytes });
  }

  /** Reads what an active device holds into `block`, and follows an open LUKS volume. */
  async adopt(block: Block, device: BlockDevice): Promise<void> {
    this.#blocks.set(device.name, block);
    Object.assign(block, useOf(device));
    block.content ??= await this.#content(device.path);
    for (const holder of device.holders) {
      this.found[holder.attribute("dm/name") ? "mapping" : "array"] = true;
    }
    await this.#adoptInside(block, device);
  }

  async #adoptInside(block: Block, device: BlockDevice): Promise<void> {
    const unlocked = findUnlocked(device);
    if (!unlocked) {
      return;
    }
    const inner: Block = {
      id: unlocked.path,
      bytes: unlocked.bytes,
      sectorSize: unlocked.sectorSize,
      above: [],
      below: block,
    };
    block.above.push(inner);
    await this.adopt(inner, unlocked);
  }

  async #read(disk: Disk, path: string, device: BlockDevice | undefined): Promise<void> {
    if (!isPermitted(path)) {
      throw needsRoot(path);
    }
    const table = await readTable(this.host, { path, bytes: disk.bytes });
    this.notes.set(disk, readNote(path));
    if (device) {
      await this.adopt(disk, device);
    } else {
      disk.content = await this.#content(path);
    }
    disk.table = table && { ...table, partitions: [] };
    for (const entry of table?.partitions ?? []) {
      const id = `${disk.partitionPrefix}${entry.number}`;
      disk.table?.partitions.push({
        ...entry,
        id,
        bytes: entry.end - entry.start,
        sectorSize: disk.sectorSize,
        above: [],
        disk,
      });
    }
    const partitions = disk.table?.partitions.filter(({ extended }) => !extended) ?? [];
    const nodeOf = ({ number, start }: (typeof partitions)[number]): BlockDevice | undefined => {
      const node = device?.partition(number);
      return node?.startByte === start && existsSync(node.path) ? node : undefined;
    };
    for (const partition of partitions) {
      const node = nodeOf(partition);
      if (node) {
        await this.adopt(partition, node);
      } else {
        partition.content = await this.#content(path, partition);
      }
    }
    this.layout.disks.push(disk);

    // LVM reads only devices, so a physical volume that has none is given one.
    const unseen = [disk, ...partitions].filter(
      (block) => block.content?.type === PHYSICAL_VOLUME && ![...this.#blocks.values()].includes(block),
    );
    if (unseen.length === 0) {
      return;
    }
    if (process.geteuid?.() !== 0) {
      throw needsRoot(path);
    }
    device ??= await attachImage(this.host, path, { readOnly: true });
    await new Partitioner(this.host, device).announce();
    this.#blocks.set(device.name, disk);
    for (const partition of partitions) {
      const node = nodeOf(partition);
      if (node) {
        this.#blocks.set(node.name, partition);
      }
    }
  }

  async #content(path: string, part?: Extent): Promise<Content | undefined> {
    const signature = await readSignature(this.host, path, part);
    if (!signature) {
      return undefined;
    }
    const { type, label, uuid, version } = signature;
    this.found.physicalVolume ||= type === PHYSICAL_VOLUME;
    return { type, label, uuid, version, ...contentSize(path, part?.start ?? 0, type) };
  }
}

export function needsRoot(what: string): InstallerError {
  return new InstallerError("machine", `reading ${what} needs root`, { hint: "run it with sudo" });
}

/** The same for every name of one file. */
function fileIdentity(path: string): string {
  const stats = ignoring(["ENOENT", "ENOTDIR", "EACCES"], () => statSync(path));
  return stats ? `${stats.dev}:${stats.ino}` : resolve(path);
}

/** A volume group's own folder holds links to mappings, and goes with them. */
function isTakenInDev(name: string): boolean {
  const isGroupFolder = (): boolean =>
    BlockDevice.all().some((device) => splitMappingName(device.attribute("dm/name") ?? "")[0] === name);
  return lstatSync(`/dev/${name}`, { throwIfNoEntry: false }) !== undefined && !isGroupFolder();
}

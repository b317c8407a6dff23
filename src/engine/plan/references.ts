import { InstallerError } from "../../core/errors.ts";
import { toBytes } from "../../core/sizes.ts";
import { type Locator, locate } from "../../disk-model/locator.ts";
import { NotFoundError } from "../../disk-model/missing.ts";
import { type Block, type Disk, isDisk } from "../../disk-model/model.ts";
import { type Disk as NamedDisk, parseDiskReference } from "../../recipe/recipe.ts";
import { BlockDevice } from "../../system/block/device.ts";
import { logicalVolumeOf, volumeOfPath } from "../../system/block/lvm.ts";
import { decodeUdevName, udevRuns } from "../../system/block/udev.ts";
import type { DiskProbe } from "../probe/disks.ts";

/** Ties the names in a recipe to the model, surveying each disk that one of them is on. */
export class References {
  readonly #probe: DiskProbe;
  readonly #named = new Map<string, Disk>();
  /** Functions, since what is on a logical volume is known only once LVM has been read. */
  readonly #locators = new Map<string, () => Locator | undefined>();
  /** The volume groups that the names lead into. */
  readonly groups = new Set<string>();

  constructor(probe: DiskProbe) {
    this.#probe = probe;
  }

  async addDisk(name: string, { image, size = 0, path = "" }: NamedDisk): Promise<void> {
    const disk =
      image === undefined
        ? await this.#probe.disk(wholeDisk(path))
        : await this.#probe.image(`@${name}`, image, toBytes(size));
    this.#named.set(name, disk);
  }

  /** One that a step makes, whatever has that name now. */
  addArray(name: string): void {
    this.#locators.set(`/dev/md/${name}`, () => ({ array: true }));
  }

  /** A step's `disk`. */
  async addTarget(reference: string): Promise<void> {
    const name = parseDiskReference(reference)?.name;
    const disk = name === undefined ? await this.#probe.disk(wholeDisk(reference)) : this.#named.get(name);
    if (!disk) {
      return;
    }
    disk.isTarget = true;
    if (name === undefined) {
      this.#locators.set(reference, () => ({ block: disk }));
    }
    if (BlockDevice.find(disk.id)?.attribute("ro") === "1") {
      throw new InstallerError("machine", `${disk.id} is read-only`);
    }
  }

  async add(reference: string): Promise<void> {
    if (parseDiskReference(reference) || this.#locators.has(reference)) {
      return;
    }
    const device = BlockDevice.find(reference);
    if (device) {
      await this.#surveyBelow(device);
    }
    const locator =
      this.#byLinkName(reference, device !== undefined) ??
      (device ? undefined : await this.#future(reference));
    this.#locators.set(reference, () => locator ?? (device && this.#existing(reference, device)));
  }

  block(reference: string): Block {
    const named = parseDiskReference(reference);
    if (!named) {
      return locate(this.#probe.layout, reference, this.#locators.get(reference)?.());
    }
    const disk = this.#named.get(named.name);
    if (!disk) {
      throw new NotFoundError("machine", `there is no disk ${reference}`);
    }
    return named.number === undefined
      ? disk
      : locate(this.#probe.layout, reference, { disk, number: named.number });
  }

  disk(reference: string): Disk {
    const block = this.block(reference);
    if (isDisk(block)) {
      return block;
    }
    throw new NotFoundError("recipe", `${reference} is not a disk`);
  }

  async #surveyBelow(device: BlockDevice): Promise<void> {
    const uuid = device.attribute("dm/uuid") ?? "";
    const volume = logicalVolumeOf(device);
    if (volume) {
      this.groups.add(volume.group);
    } else if (uuid.startsWith("CRYPT-") && !this.#probe.blockOf(device)) {
      for (const member of device.members) {
        await this.#surveyBelow(member);
      }
    } else {
      await this.#probe.disk(device.disk);
    }
  }

  #existing(reference: string, device: BlockDevice): Locator | undefined {
    const block = this.#probe.blockOf(device);
    if (block && reference.startsWith("/dev/disk/by-uuid/")) {
      return { block, untilErased: true };
    }
    const volume = logicalVolumeOf(device);
    if (volume) {
      return { volume: `${volume.group}/${volume.name}` };
    }
    const disk = this.#probe.blockOf(device.disk);
    const number = device.partitionNumber;
    if (disk && isDisk(disk) && number !== undefined) {
      return { disk, number };
    }
    return block && { block };
  }

  /** udev's links by name follow the name to wherever a step puts it. */
  #byLinkName(reference: string, exists: boolean): Locator | undefined {
    const [, kind, encoded] = /^\/dev\/disk\/by-(label|partlabel)\/([^/]+)$/.exec(reference) ?? [];
    if (encoded === undefined || !(exists || udevRuns())) {
      return undefined;
    }
    const name = decodeUdevName(encoded);
    return kind === "label" ? { label: name } : { partitionName: name };
  }

  /** A partition or a volume that is not there yet. */
  async #future(reference: string): Promise<Locator | undefined> {
    const volume = volumeOfPath(reference);
    if (volume) {
      this.groups.add(volume.split("/")[0] ?? "");
      return { volume };
    }
    // sda3, nvme0n1p3, by-id/…-part3: a disk whose name ends in a digit always has a separator.
    const [, linked, separated, plain, number] =
      /^(?:(.+)-part|(.*\d)p|(.*\D))([1-9]\d*)$/.exec(reference) ?? [];
    const disk = BlockDevice.find(linked ?? separated ?? plain ?? "");
    const willExist = linked === undefined ? disk?.path === (separated ?? plain) : udevRuns();
    if (!disk || !willExist || disk.partitionNumber !== undefined) {
      return undefined;
    }
    return { disk: await this.#probe.disk(disk), number: Number(number) };
  }
}

function wholeDisk(path: string): BlockDevice {
  const device = BlockDevice.at(path);
  if (device.partitionNumber === undefined) {
    return device;
  }
  throw new InstallerError(
    "recipe",
    `${path} is partition ${device.partitionNumber} of ${device.disk.path}, not a disk`,
  );
}

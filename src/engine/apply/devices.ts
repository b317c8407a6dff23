import { closeSync, fsyncSync, openSync } from "node:fs";
import { resolve } from "node:path";
import { InstallerError, locateError } from "../../core/errors.ts";
import { toBytes } from "../../core/sizes.ts";
import { diskVariable, parseDiskReference, type Recipe } from "../../recipe/recipe.ts";
import { BlockDevice } from "../../system/block/device.ts";
import { attachImage, ensureImageFile } from "../../system/block/loop.ts";
import { Lvm, logicalVolumeOf, volumeOfPath } from "../../system/block/lvm.ts";
import { Partitioner } from "../../system/block/partition-table.ts";
import { clearNote, type RunNote, writeNote } from "../../system/block/run-note.ts";
import { refreshUdev, settleUdev } from "../../system/block/udev.ts";
import type { Host } from "../../system/exec/host.ts";
import { hasTool } from "../../system/exec/tools.ts";

/** What the names and paths in a recipe stand for on this machine. */
export class Devices {
  readonly host: Host;
  readonly lvm: Lvm;
  readonly #named = new Map<string, BlockDevice>();
  readonly #partitioned = new Map<string, BlockDevice>();

  readonly #marks: boolean;

  private constructor(host: Host, marks: boolean) {
    this.host = host;
    this.#marks = marks;
    this.lvm = new Lvm(host, marks);
  }

  /** Makes and attaches the recipe's image files. With `marks`, what the run makes is marked as unfinished until it ends well. */
  static async open(host: Host, recipe: Pick<Recipe, "disks" | "setup">, marks: boolean): Promise<Devices> {
    const devices = new Devices(host, marks);
    for (const [name, { image, size = 0, path = "", where }] of recipe.disks) {
      try {
        if (image !== undefined) {
          ensureImageFile(resolve(image), toBytes(size));
        }
        devices.#named.set(
          name,
          image === undefined ? BlockDevice.at(path) : await attachImage(host, resolve(image)),
        );
      } catch (error) {
        throw locateError(where, error);
      }
    }
    for (const reference of new Set(recipe.setup.flatMap(({ disk }) => disk ?? []))) {
      const disk = await devices.find(reference);
      devices.#partitioned.set(disk.name, disk);
    }
    for (const disk of devices.disks) {
      await new Partitioner(host, disk).announce();
    }
    host.cleanup.defer("flush the disks", () => devices.disks.forEach(flush));
    return devices;
  }

  /** The disks that the recipe names or partitions. */
  get disks(): BlockDevice[] {
    return [
      ...new Map(
        [...this.#named.values(), ...this.#partitioned.values()].map((disk) => [disk.name, disk]),
      ).values(),
    ];
  }

  async markUnfinished(partitioner: Partitioner, number: number): Promise<void> {
    if (this.#marks) {
      await partitioner.markUnfinished(number);
    }
  }

  async note(disk: string, note: RunNote): Promise<void> {
    writeNote((await this.find(disk)).path, note);
    // udev reads the table again whenever a disk has been open for writing.
    await settleUdev(this.host);
  }

  /** Clears the marks, an earlier run's too, from the recipe's disks and from all that `used` stands on. */
  async markFinished(used: readonly BlockDevice[]): Promise<void> {
    const below = used.flatMap(({ foundation }) => foundation);
    await this.lvm.markFinished(below.flatMap((device) => logicalVolumeOf(device)?.group ?? []));
    const disks = [
      ...this.disks,
      ...below.filter(({ partitionNumber }) => partitionNumber).map(({ disk }) => disk),
    ];
    for (const disk of new Map(disks.map((device) => [device.name, device])).values()) {
      await new Partitioner(this.host, disk).markFinished();
      clearNote(disk.path);
    }
    await settleUdev(this.host);
  }

  async find(reference: string): Promise<BlockDevice> {
    const named = parseDiskReference(reference);
    const disk = named && this.#named.get(named.name);
    if (disk) {
      return named.number === undefined ? disk : new Partitioner(this.host, disk).device(named.number);
    }
    if (!BlockDevice.find(reference)) {
      await settleUdev(this.host);
    }
    const volume = volumeOfPath(reference);
    const device =
      BlockDevice.find(reference) ?? (volume && hasTool("lvm") ? await this.lvm.activate(volume) : undefined);
    if (device) {
      return device;
    }
    throw new InstallerError("machine", `there is no block device ${reference}`);
  }

  /** `DISK_MAIN` for `@main`, and `DISK_MAIN_3` for `@main:3`. */
  environment(): NodeJS.ProcessEnv {
    return Object.fromEntries(
      [...this.#named].flatMap(([name, disk]) => [
        [diskVariable(name), disk.path],
        ...disk.partitions.map(({ partitionNumber, path }) => [
          `${diskVariable(name)}_${partitionNumber}`,
          path,
        ]),
      ]),
    );
  }

  refreshUdev(others: readonly BlockDevice[]): Promise<void> {
    // Not the disks themselves: udev would have the kernel drop their partitions and add them again.
    const above = this.disks.flatMap((disk) => disk.stack.slice(0, -1));
    return refreshUdev(this.host, [...above, ...others]);
  }
}

function flush({ path }: BlockDevice): void {
  const fd = openSync(path, "r");
  try {
    fsyncSync(fd);
  } finally {
    closeSync(fd);
  }
}

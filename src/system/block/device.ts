import { readdirSync, readFileSync, realpathSync, statSync } from "node:fs";
import { basename, dirname } from "node:path";
import { InstallerError, ignoring } from "../../core/errors.ts";

/** sysfs and device-mapper count in sectors of this size, whatever the device's own sector size. */
export const KERNEL_SECTOR_BYTES = 512;

/**
 * How sysfs answers for a device that is gone. While it is being removed, a loop device gives ENXIO, a mapping EINVAL
 * and an array EBUSY.
 */
const GONE = ["ENOENT", "ENODEV", "ENXIO", "EINVAL", "EBUSY"];

/** Gives the major and the minor number. In a dev_t, the major's 12 bits sit between the minor's low 8 and high 12. */
export function splitDeviceNumber(number: bigint): bigint[] {
  return [(number >> 8n) & 0xfffn, (number & 0xffn) | ((number >> 12n) & 0xfff00n)];
}

/**
 * A block device as sysfs lists it. A path is resolved by its device number, never by parsing its name. A device may be
 * unplugged between any two reads, so no member fails for one that is gone: it is empty, and stands alone.
 */
export class BlockDevice {
  /** The kernel's name, such as `sda1` or `dm-0`. */
  readonly name: string;

  constructor(name: string) {
    this.name = name;
  }

  /** The device behind a node or a link to one. */
  static find(path: string): BlockDevice | undefined {
    const stats = ignoring(["ENOENT", "ENOTDIR", "ELOOP", "ENAMETOOLONG"], () =>
      statSync(path, { bigint: true }),
    );
    if (!stats?.isBlockDevice()) {
      return undefined;
    }
    return BlockDevice.withNumber(splitDeviceNumber(stats.rdev).join(":"));
  }

  /** Like `find`, but throws if the path is not a block device. */
  static at(path: string): BlockDevice {
    const device = BlockDevice.find(path);
    if (device) {
      return device;
    }
    throw new InstallerError("machine", `${path} is not a block device`, { hint: "lsblk lists the devices" });
  }

  static all(): BlockDevice[] {
    return readdirSync("/sys/class/block").map((name) => new BlockDevice(name));
  }

  static withNumber(majorMinor: string): BlockDevice | undefined {
    const folder = ignoring(GONE, () => realpathSync(`/sys/dev/block/${majorMinor}`));
    return folder === undefined ? undefined : new BlockDevice(basename(folder));
  }

  get path(): string {
    const mapping = this.attribute("dm/name");
    // sysfs writes a slash in a device's name as "!", as in cciss!c0d0.
    return mapping ? `/dev/mapper/${mapping}` : `/dev/${this.name.replaceAll("!", "/")}`;
  }

  /** The kernel's count of the disks and media that it has seen, at this one. Kernels before 5.15 have none. */
  get sequence(): string | undefined {
    return this.disk.attribute("diskseq");
  }

  /** Unlike `name`, it does not pass to the next loop device or mapping once this one is gone. */
  get identity(): string {
    return `${this.name}@${this.sequence}`;
  }

  get bytes(): number {
    return Number(this.attribute("size") ?? 0) * KERNEL_SECTOR_BYTES;
  }

  get startByte(): number {
    return Number(this.attribute("start") ?? 0) * KERNEL_SECTOR_BYTES;
  }

  get sectorSize(): number {
    return Number(this.disk.attribute("queue/logical_block_size") ?? 512);
  }

  /** Whether it is a loop device, or a partition of one. */
  get isOnImageFile(): boolean {
    return this.disk.attribute("loop/backing_file") !== undefined;
  }

  get partitionNumber(): number | undefined {
    const number = this.attribute("partition");
    return number === undefined ? undefined : Number(number);
  }

  /** The disk that a partition is on. For any other device, the device itself. */
  get disk(): BlockDevice {
    const isPartition = this.partitionNumber !== undefined;
    const folder = isPartition ? ignoring(GONE, () => realpathSync(this.#folder)) : undefined;
    return folder === undefined ? this : new BlockDevice(basename(dirname(folder)));
  }

  get partitions(): BlockDevice[] {
    return this.#list(".")
      .filter((child) => child.name.startsWith(this.name) && child.partitionNumber !== undefined)
      .sort((a, b) => (a.partitionNumber ?? 0) - (b.partitionNumber ?? 0));
  }

  partition(number: number): BlockDevice | undefined {
    return this.partitions.find((partition) => partition.partitionNumber === number);
  }

  /** The devices built directly on this one: open LUKS volumes, LVs and arrays. */
  get holders(): BlockDevice[] {
    return this.#list("holders");
  }

  /** The devices that this one is built on. */
  get members(): BlockDevice[] {
    return this.#list("slaves");
  }

  /** Everything that is built on this device, topmost first, and last the device itself. */
  get stack(): BlockDevice[] {
    const children = [...this.partitions, ...this.holders];
    const all = [...children.flatMap((child) => child.stack), this];
    return all.filter((device, index) => all.findIndex(({ name }) => name === device.name) === index);
  }

  /** This device, then its `members`, theirs, and so on. A partition's disk is not included. */
  get foundation(): BlockDevice[] {
    return [this, ...this.members.flatMap((member) => member.foundation)];
  }

  /** The ranges of real disks under this device. A mapping or an array counts as using all of each member. */
  get backing(): { device: string; start: number; end: number }[] {
    return this.foundation.flatMap((layer) => {
      const { disk, startByte, bytes } = layer;
      if (disk.members.length === 0) {
        return [{ device: disk.path, start: startByte, end: startByte + bytes }];
      }
      return disk === layer ? [] : disk.backing;
    });
  }

  /** Reads a file in the device's sysfs folder, such as `dm/uuid`. */
  attribute(name: string): string | undefined {
    return ignoring([...GONE, "ENOTDIR"], () => readFileSync(`${this.#folder}/${name}`, "utf8"))?.trim();
  }

  get #folder(): string {
    return `/sys/class/block/${this.name}`;
  }

  #list(folder: string): BlockDevice[] {
    const names = ignoring(GONE, () => readdirSync(`${this.#folder}/${folder}`)) ?? [];
    return names.map((name) => new BlockDevice(name));
  }
}

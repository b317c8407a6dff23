import { readdirSync, readFileSync, realpathSync, statSync } from "node:fs";
import { basename, dirname } from "node:path";
import { InstallerError, ignoring } from "../../core/errors.ts";

/** A block device as the kernel lists it. Devices are told apart by number, never by a part of a name. */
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
    const major = (stats.rdev >> 8n) & 0xfffn;
    const minor = (stats.rdev & 0xffn) | ((stats.rdev >> 12n) & 0xfff00n);
    return BlockDevice.withNumber(`${major}:${minor}`);
  }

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
    const folder = ignoring(["ENOENT"], () => realpathSync(`/sys/dev/block/${majorMinor}`));
    return folder === undefined ? undefined : new BlockDevice(basename(folder));
  }

  get path(): string {
    const mapping = this.attribute("dm/name");
    return mapping ? `/dev/mapper/${mapping}` : `/dev/${this.name.replaceAll("!", "/")}`;
  }

  get bytes(): number {
    // sysfs counts in 512 bytes whatever the sector size.
    return Number(this.attribute("size") ?? 0) * 512;
  }

  get startByte(): number {
    return Number(this.attribute("start") ?? 0) * 512;
  }

  get sectorSize(): number {
    return Number(this.disk.attribute("queue/logical_block_size") ?? 512);
  }

  get partitionNumber(): number | undefined {
    const number = this.attribute("partition");
    return number === undefined ? undefined : Number(number);
  }

  /** The disk that a partition is on; any other device is its own. */
  get disk(): BlockDevice {
    if (this.partitionNumber === undefined) {
      return this;
    }
    return new BlockDevice(basename(dirname(realpathSync(this.#folder))));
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

  /** This device and all that stands on it, from the top down. */
  get stack(): BlockDevice[] {
    const all = [...[...this.partitions, ...this.holders].flatMap((child) => child.stack), this];
    return all.filter((device, index) => all.findIndex(({ name }) => name === device.name) === index);
  }

  /** This device and all that it stands on, downwards. */
  get foundation(): BlockDevice[] {
    return [this, ...this.members.flatMap((member) => member.foundation)];
  }

  attribute(name: string): string | undefined {
    return ignoring(["ENOENT", "ENOTDIR", "ENODEV"], () =>
      readFileSync(`${this.#folder}/${name}`, "utf8"),
    )?.trim();
  }

  get #folder(): string {
    return `/sys/class/block/${this.name}`;
  }

  #list(folder: string): BlockDevice[] {
    const names = ignoring(["ENOENT"], () => readdirSync(`${this.#folder}/${folder}`)) ?? [];
    return names.map((name) => new BlockDevice(name));
  }
}

import { InstallerError } from "../../core/errors.ts";
import { waitUntil } from "../../core/wait.ts";
import { type Extent, entryOf, type Table, type TableEntry, usableRange } from "../../disk-model/table.ts";
import type { Host } from "../exec/host.ts";
import { ToolError } from "../exec/run.ts";
import { findTool } from "../exec/tools.ts";
import { BlockDevice } from "./device.ts";
import { readRaw, writeRaw } from "./raw.ts";
import { isUdevStuck, settleUdev } from "./udev.ts";

interface SfdiskDump {
  partitiontable: {
    label: string;
    id?: string;
    sectorsize: number;
    firstlba?: number;
    lastlba?: number;
    "table-length"?: string;
    partitions?: SfdiskPartition[];
  };
}

/** `start` and `size` are in sectors. */
interface SfdiskPartition {
  node: string;
  start: number;
  size: number;
  type: string;
  name?: string;
  attrs?: string;
}

/** How long a partition's device node may take to appear. */
const NODE_SECONDS = 30;
/** The x86 instruction `int 18h`, which has the BIOS try the next boot device. */
const BOOT_FROM_NEXT_DISK = Buffer.from([0xcd, 0x18]);
const MBR_BYTES = 512;
/** Where an MBR has the type byte of each of its four entries. */
const MBR_TYPE_OFFSETS = [450, 466, 482, 498];
const GPT_PROTECTIVE_TYPE = 0xee;
const EXTENDED_TYPES = ["5", "f", "85"];
/** parted's flags for the partition types that planning tracks, by GPT GUID or msdos type. */
const ROLES: Readonly<Record<string, string>> = {
  "C12A7328-F81F-11D2-BA4B-00A0C93EC93B": "esp",
  ef: "esp",
  "21686148-6449-6E6F-744E-656564454649": "bios_grub",
};

/**
 * A GPT partition is created with this name, and then has `UNFINISHED_BIT` set until its install
 * succeeds. By either mark, a later run recognises the leftovers of an interrupted one.
 */
export const UNFINISHED_NAME = "installer-unfinished";
/**
 * Of the bits that GPT leaves to each partition type, one that neither Windows, systemd nor ChromeOS
 * uses.
 */
const UNFINISHED_BIT = "58";

interface StoredPartition extends TableEntry {
  role?: string;
  /** GPT attributes, as sfdisk names or numbers them. */
  attributes: string[];
  isUnfinished: boolean;
}

/** A partition table as it was read from a disk. */
export interface StoredTable extends Table {
  readonly id?: string;
  readonly slots: number;
  readonly partitions: readonly StoredPartition[];
}

/** Reads with sfdisk: parted opens a disk for writing even to print, which makes udev probe it again. */
export async function readTable(
  host: Host,
  disk: { path: string; bytes: number },
): Promise<StoredTable | undefined> {
  const result = await host.run(["sfdisk", "--json", disk.path], { accept: [1] });
  if (result.status !== 0) {
    if (result.mentions(/does not contain a recognized partition table/)) {
      return undefined;
    }
    throw new ToolError("sfdisk", result);
  }

  // Remarks about a damaged table may come before the JSON.
  const { partitiontable: dump } = JSON.parse(result.stdout.slice(result.stdout.indexOf("{"))) as SfdiskDump;
  if (dump.label !== "gpt" && dump.label !== "dos") {
    return undefined;
  }
  const sectorSize = dump.sectorsize;
  const type = dump.label === "gpt" ? "gpt" : "msdos";
  return {
    type,
    id: dump.id,
    sectorSize,
    slots: type === "gpt" ? Number(dump["table-length"] ?? 128) : 4,
    // The stored last LBA is ignored: the tools move the backup table to the end of a disk that has grown.
    usable: { start: (dump.firstlba ?? 1) * sectorSize, end: usableRange(type, disk.bytes, sectorSize).end },
    partitions: (dump.partitions ?? []).map((entry) => parsePartition(entry, type, sectorSize)),
  };
}

function parsePartition(
  entry: SfdiskPartition,
  tableType: Table["type"],
  sectorSize: number,
): StoredPartition {
  // sfdisk prints attributes as in "LegacyBIOSBootable GUID:58,60".
  const attributes = entry.attrs?.replace("GUID:", "").split(/[ ,]/) ?? [];
  return {
    number: Number(/\d+$/.exec(entry.node)?.[0]),
    start: entry.start * sectorSize,
    end: (entry.start + entry.size) * sectorSize,
    name: entry.name ?? "",
    extended: tableType === "msdos" && EXTENDED_TYPES.includes(entry.type),
    role: ROLES[entry.type],
    attributes,
    isUnfinished: entry.name === UNFINISHED_NAME || attributes.includes(UNFINISHED_BIT),
  };
}

/** Changes the partition table of one disk, and keeps the kernel in step with it. */
export class Partitioner {
  readonly disk: BlockDevice;
  readonly #host: Host;

  constructor(host: Host, disk: BlockDevice) {
    this.#host = host;
    this.disk = disk;
  }

  async table(): Promise<StoredTable> {
    const table = await readTable(this.#host, this.disk);
    if (table) {
      return table;
    }
    throw new InstallerError("recipe", `${this.disk.path} has no gpt or msdos partition table`, {
      hint: 'begin with a "label" step',
    });
  }

  async createTable(type: Table["type"]): Promise<void> {
    await this.#parted("mklabel", type);
  }

  /**
   * Adds a partition and returns its number. `typeHint` is a filesystem, from which parted picks the
   * partition type.
   */
  async add(table: Table, extent: Extent, typeHint?: string): Promise<number> {
    const sectors = [`${extent.start / table.sectorSize}s`, `${extent.end / table.sectorSize - 1}s`];
    // The real name is set later with sfdisk, since parted would split it at spaces and quotes.
    const nameOrKind = table.type === "gpt" ? UNFINISHED_NAME : "primary";
    await this.#parted("--align=none", "mkpart", nameOrKind, ...(typeHint ? [typeHint] : []), ...sectors);

    const { partitions } = await this.table();
    const created = partitions.find(({ start }) => start === extent.start);
    if (created?.end !== extent.end) {
      throw new InstallerError("step", "parted did not put the partition where it was told");
    }
    return created.number;
  }

  async remove(number: number): Promise<void> {
    await this.#parted("rm", String(number));
  }

  async setFlag(number: number, flag: string, on: boolean): Promise<void> {
    await this.#parted("set", String(number), flag, on ? "on" : "off");
  }

  async setName(number: number, name: string): Promise<void> {
    await this.#sfdisk(["--part-label", "--", this.disk.path, String(number), name]);
  }

  async markUnfinished(number: number): Promise<void> {
    await this.#setAttributes(number, [UNFINISHED_BIT]);
  }

  async markFinished(): Promise<void> {
    const table = await readTable(this.#host, this.disk);
    for (const { number, attributes } of table?.partitions ?? []) {
      const others = attributes.filter((bit) => bit !== UNFINISHED_BIT);
      if (others.length < attributes.length) {
        await this.#setAttributes(number, others);
      }
    }
  }

  async #setAttributes(number: number, attributes: readonly string[]): Promise<void> {
    await this.#sfdisk(["--part-attrs", this.disk.path, String(number), attributes.join(",")]);
  }

  /** Uses sfdisk, because parted asks for confirmation before it shrinks a partition. */
  async resize(table: Table, number: number, extent: Extent): Promise<void> {
    const sectors = (extent.end - extent.start) / table.sectorSize;
    // sfdisk reads "start,size", and keeps the start if that is empty.
    await this.#sfdisk(["--partno", String(number), this.disk.path], `,${sectors}\n`);

    const entry = entryOf((await this.table()).partitions, number);
    if (entry.end !== extent.end) {
      throw new InstallerError("step", "sfdisk did not move the end where it was told");
    }
    if (!entry.extended) {
      await this.#waitForNode(entry);
    }
  }

  async device(number: number): Promise<BlockDevice> {
    const entry = entryOf((await this.table()).partitions, number);
    if (entry.extended) {
      throw new InstallerError("recipe", `partition ${number} is an extended one, and holds only partitions`);
    }
    return this.#waitForNode(entry);
  }

  /** Tells the kernel of the partitions that it lacks; some kernels read no partition tables. */
  async announce(): Promise<void> {
    const table = await readTable(this.#host, this.disk);
    if (!table?.partitions.some(({ number }) => !this.disk.partition(number))) {
      return;
    }
    await this.#host.run(["partx", "--add", this.disk.path], { accept: "all" });
    await settleUdev(this.#host);
  }

  /**
   * Waits until the kernel has the partition at the entry's position and size, and its device node
   * exists.
   */
  async #waitForNode({ number, start, end }: TableEntry): Promise<BlockDevice> {
    const find = (): BlockDevice | undefined => {
      const partition = this.disk.partition(number);
      const matches = partition?.startByte === start && partition.bytes === end - start;
      return matches ? BlockDevice.find(partition.path) : undefined;
    };
    if (!find()) {
      await this.#host.run(["partx", "--update", `--nr=${number}`, this.disk.path], { accept: "all" });
    }
    await waitUntil(NODE_SECONDS, () => this.#host.signal.aborted || find() !== undefined);
    this.#host.signal.throwIfAborted();
    const partition = find();
    if (partition) {
      return partition;
    }
    throw new InstallerError(
      "timeout",
      `partition ${number} of ${this.disk.path} did not appear within ${NODE_SECONDS} s`,
      { hint: "in a container, pass the host's devices with -v /dev:/dev" },
    );
  }

  /**
   * parted gives an msdos table without boot code a new disk signature, which changes every PARTUUID on
   * it. Two bytes of boot code prevent that.
   */
  #keepDiskSignature(): void {
    const mbr = readRaw(this.disk.path, 0, MBR_BYTES);
    const hasBootCode = mbr[0] !== 0;
    const isGpt = MBR_TYPE_OFFSETS.some((offset) => mbr[offset] === GPT_PROTECTIVE_TYPE);
    if (!hasBootCode && !isGpt) {
      writeRaw(this.disk.path, 0, BOOT_FROM_NEXT_DISK);
    }
  }

  async #parted(...args: string[]): Promise<void> {
    if (args[0] !== "mklabel") {
      this.#keepDiskSignature();
    }
    await settleUdev(this.#host);
    // Debian's parted runs `udevadm settle` itself, which waits minutes for a stuck udev. So hide udevadm.
    const env = isUdevStuck(this.#host) ? { PATH: "/nonexistent" } : {};
    await this.#host.run([findTool("parted") ?? "parted", "--script", "--fix", this.disk.path, ...args], {
      name: "parted",
      env,
    });
    await settleUdev(this.#host);
  }

  async #sfdisk(args: string[], input?: string): Promise<void> {
    await this.#host.run(["sfdisk", "--quiet", "--no-reread", "--no-tell-kernel", "--wipe=never", ...args], {
      input,
    });
    await settleUdev(this.#host);
  }
}

import { InstallerError } from "../core/errors.ts";
import { waitUntil } from "../core/wait.ts";
import { type Extent, entryOf, type Table, type TableEntry } from "../layout/table.ts";
import { BlockDevice } from "./block.ts";
import { type Host, ToolError } from "./host.ts";
import { settle } from "./udev.ts";

interface SfdiskDump {
  partitiontable: {
    label: string;
    sectorsize: number;
    firstlba?: number;
    lastlba?: number;
    partitions?: { node: string; start: number; size: number; type: string; name?: string }[];
  };
}

const NODE_SECONDS = 30;
const EXTENDED_TYPES = ["5", "f", "85"];
const GPT_ENTRY_BYTES = 128 * 128;

/** Reads with sfdisk: parted opens a disk for writing even to print, which makes udev probe it again. */
export async function readTable(
  host: Host,
  disk: { path: string; bytes: number },
): Promise<Table | undefined> {
  const result = await host.run(["sfdisk", "--json", disk.path], { accept: [1] });
  if (result.status !== 0) {
    if (result.said.includes("does not contain a recognized partition table")) return undefined;
    throw new ToolError("sfdisk", result);
  }
  // Remarks about a damaged table may come before the JSON.
  const { partitiontable: dump } = JSON.parse(result.stdout.slice(result.stdout.indexOf("{"))) as SfdiskDump;
  if (dump.label !== "gpt" && dump.label !== "dos") return undefined;
  const sectorSize = dump.sectorsize;
  return {
    type: dump.label === "gpt" ? "gpt" : "msdos",
    sectorSize,
    usable: {
      start: (dump.firstlba ?? 1) * sectorSize,
      // Not the table's own last sector: parted moves the backup table to the end of a disk that has grown.
      end: dump.label === "gpt" ? disk.bytes - GPT_ENTRY_BYTES - sectorSize : disk.bytes,
    },
    partitions: (dump.partitions ?? []).map(({ node, start, size, type, name = "" }) => ({
      number: Number(/\d+$/.exec(node)?.[0]),
      start: start * sectorSize,
      end: (start + size) * sectorSize,
      name,
      extended: dump.label === "dos" && EXTENDED_TYPES.includes(type),
    })),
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

  async table(): Promise<Table> {
    const table = await readTable(this.#host, this.disk);
    if (table) return table;
    throw new InstallerError("recipe", `${this.disk.path} has no gpt or msdos partition table`, {
      hint: 'begin with a "label" step',
    });
  }

  async createTable(type: Table["type"]): Promise<void> {
    await this.#parted("mklabel", type);
  }

  /** Adds a partition and gives its number. `typeHint` is a filesystem, from which parted picks the partition type. */
  async add(table: Table, extent: Extent, typeHint?: string): Promise<number> {
    const sectors = [`${extent.start / table.sectorSize}s`, `${extent.end / table.sectorSize - 1}s`];
    // On gpt, "primary" stands where the name goes; parted would split a real name at spaces and quotes.
    await this.#parted("--align=none", "mkpart", "primary", ...(typeHint ? [typeHint] : []), ...sectors);
    const made = (await this.table()).partitions.find(({ start }) => start === extent.start);
    if (made?.end !== extent.end)
      throw new InstallerError("step", "parted did not put the partition where it was told");
    return made.number;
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

  /** Through sfdisk, because parted shrinks nothing without asking. */
  async resize(table: Table, number: number, extent: Extent): Promise<void> {
    await this.#sfdisk(
      ["--partno", String(number), this.disk.path],
      `,${(extent.end - extent.start) / table.sectorSize}\n`,
    );
    const entry = entryOf((await this.table()).partitions, number);
    if (entry.end !== extent.end)
      throw new InstallerError("step", "sfdisk did not move the end where it was told");
    if (!entry.extended) await this.#nodeOf(entry);
  }

  async device(number: number): Promise<BlockDevice> {
    const entry = entryOf((await this.table()).partitions, number);
    if (entry.extended)
      throw new InstallerError("recipe", `partition ${number} is an extended one, and holds only partitions`);
    return this.#nodeOf(entry);
  }

  /** Tells the kernel of the partitions that it lacks; some kernels read no partition tables. */
  async announce(): Promise<void> {
    const table = await readTable(this.#host, this.disk);
    if (!table?.partitions.some(({ number }) => !this.disk.partition(number))) return;
    await this.#host.run(["partx", "--add", this.disk.path], { accept: "all" });
    await settle(this.#host);
  }

  async #nodeOf({ number, start, end }: TableEntry): Promise<BlockDevice> {
    const find = (): BlockDevice | undefined => {
      const partition = this.disk.partition(number);
      const matches = partition?.startByte === start && partition.bytes === end - start;
      return matches ? BlockDevice.find(partition.path) : undefined;
    };
    if (!find())
      await this.#host.run(["partx", "--update", `--nr=${number}`, this.disk.path], { accept: "all" });
    await waitUntil(NODE_SECONDS, () => this.#host.signal.aborted || find() !== undefined);
    this.#host.signal.throwIfAborted();
    const partition = find();
    if (partition) return partition;
    throw new InstallerError(
      "timeout",
      `partition ${number} of ${this.disk.path} did not appear within ${NODE_SECONDS} s`,
      {
        hint: "in a container, pass the host's devices with -v /dev:/dev",
      },
    );
  }

  async #parted(...args: string[]): Promise<void> {
    await this.#host.run(["parted", "--script", "--fix", this.disk.path, ...args]);
    await settle(this.#host);
  }

  async #sfdisk(args: string[], input?: string): Promise<void> {
    await this.#host.run(["sfdisk", "--quiet", "--no-reread", "--no-tell-kernel", "--wipe=never", ...args], {
      input,
    });
    await settle(this.#host);
  }
}

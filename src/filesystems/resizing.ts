import { InstallerError } from "../core/errors.ts";
import { formatBytes, KiB, MiB } from "../core/sizes.ts";
import { readRaw } from "../system/block/raw.ts";
import type { Host } from "../system/exec/host.ts";
import { LONG_TIMEOUT } from "../system/exec/run.ts";
import { mountTemporarily } from "../system/mount/temporary-mounts.ts";

/** How one kind of filesystem changes its size, while it is not mounted. */
export interface Resizer {
  readonly tools: readonly string[];
  /** Throws unless it is whole and at rest. Writes nothing. */
  check(host: Host, device: string): Promise<void>;
  /** The least that it can shrink to, if it can. Writes nothing. */
  least?(host: Host, device: string): Promise<number>;
  /** Tries a shrink without writing. */
  rehearse?(host: Host, device: string, bytes: number): Promise<void>;
  resize(host: Host, device: string, bytes: number): Promise<void>;
}

const SHUT_DOWN = "start the system that it belongs to, and shut that down in full";

function unfit(why: string, hint: string): InstallerError {
  return new InstallerError("machine", why, { hint });
}

function numberIn(text: string, pattern: RegExp, tool: string): number {
  const found = pattern.exec(text)?.[1];
  if (found === undefined) {
    throw new InstallerError("step", `${tool} did not say how small the filesystem can be`);
  }
  return Number(found);
}

const ext: Resizer = {
  tools: ["e2fsck", "resize2fs"],
  async check(host, device) {
    const superblock = readRaw(device, KiB, KiB);
    const needsRecovery = (superblock.readUInt32LE(0x60) & 0x4) !== 0;
    if (needsRecovery || superblock.readUInt16LE(0x3a) !== 1) {
      throw unfit("it is dirty, as it was not unmounted cleanly", `${SHUT_DOWN}, or run e2fsck`);
    }
    const { status } = await host.run(["e2fsck", "-f", "-n", device], {
      accept: "all",
      seconds: LONG_TIMEOUT,
    });
    if (status !== 0) {
      throw unfit("it has errors", "run e2fsck -f on it");
    }
  },
  async least(host, device) {
    const { stdout } = await host.run(["resize2fs", "-P", "-f", device], { seconds: LONG_TIMEOUT });
    return (
      numberIn(stdout, /minimum size.*: (\d+)/, "resize2fs") *
      KiB *
      2 ** readRaw(device, KiB, KiB).readUInt32LE(0x18)
    );
  },
  async resize(host, device, bytes) {
    // resize2fs wants a check since the last mount.
    await host.run(["e2fsck", "-f", "-p", device], { accept: [1], seconds: LONG_TIMEOUT });
    await host.run(["resize2fs", device, `${Math.floor(bytes / KiB)}K`], {
      seconds: LONG_TIMEOUT,
      outlivesUs: true,
    });
  },
};

const btrfsSuperblock = (device: string): Buffer => readRaw(device, 64 * KiB, 4 * KiB);
/** The kernel's limit. */
const SMALLEST_BTRFS = 256 * MiB;

const btrfs: Resizer = {
  tools: ["btrfs", "mount"],
  async check(_, device) {
    const superblock = btrfsSuperblock(device);
    if (superblock.readBigUInt64LE(0x60) !== 0n) {
      throw unfit("it is dirty, as it was not unmounted cleanly", SHUT_DOWN);
    }
    if (superblock.readBigUInt64LE(0x88) !== 1n) {
      throw unfit("it spans several devices", "resize it with btrfs filesystem resize");
    }
  },
  least: (host, device) =>
    host.withCleanupScope(async () => {
      const folder = await mountTemporarily(host, ["-t", "btrfs", "-o", "ro,skip_balance", device]);
      const id = btrfsSuperblock(device).readBigUInt64LE(0xc9);
      const { stdout } = await host.run([
        "btrfs",
        "inspect-internal",
        "min-dev-size",
        "--id",
        String(id),
        folder,
      ]);
      return Math.max(SMALLEST_BTRFS, numberIn(stdout, /^(\d+) bytes/, "btrfs"));
    }),
  resize: (host, device, bytes) =>
    host.withCleanupScope(async () => {
      const id = btrfsSuperblock(device).readBigUInt64LE(0xc9);
      const folder = await mountTemporarily(host, ["-t", "btrfs", device]);
      await host.run(["btrfs", "filesystem", "resize", `${id}:${bytes}`, folder], {
        seconds: LONG_TIMEOUT,
        outlivesUs: true,
      });
    }),
};

/** The start of a file, which may be huge. */
async function ntfsHead(host: Host, device: string, file: readonly string[]): Promise<Buffer> {
  const cat = host.pipe(["ntfscat", "--force", device, ...file], { accept: "all" });
  cat.stdin.end();
  let head = Buffer.alloc(0);
  for await (const chunk of cat.stdout as AsyncIterable<Buffer>) {
    head = Buffer.concat([head, chunk]);
    if (head.length >= 4 * KiB) {
      break;
    }
  }
  cat.stop();
  await cat.result;
  return head;
}

/** From the restart page of its journal. Version 2 means that Windows has kept metadata in memory. */
function isLogClean(page: Buffer): boolean {
  if (page.length < 4 * KiB || page.toString("latin1", 0, 4) !== "RSTR") {
    return true;
  }
  const area = Math.min(page.readUInt16LE(0x18), page.length - 16);
  return (
    page.readInt16LE(0x1c) < 2 &&
    (page.readUInt16LE(area + 12) === 0xffff || (page.readUInt16LE(area + 14) & 0x2) !== 0)
  );
}

const ntfs: Resizer = {
  tools: ["ntfsresize", "ntfscat"],
  async check(host, device) {
    // ntfsresize looks at neither of these until it writes.
    const hint = "start Windows, turn Fast Startup off, and shut it down";
    if (/^hibr$/i.test((await ntfsHead(host, device, ["hiberfil.sys"])).toString("latin1", 0, 4))) {
      throw unfit("Windows is hibernated on it", hint);
    }
    if (!isLogClean(await ntfsHead(host, device, ["--inode", "2"]))) {
      throw unfit("it is dirty, as Windows did not shut down in full", hint);
    }
    const { status, stdout, lastOutput } = await host.run(
      ["ntfsresize", "--info", "--no-progress-bar", device],
      {
        accept: "all",
        seconds: LONG_TIMEOUT,
      },
    );
    if (status !== 0 && !/Volume is full/.test(stdout)) {
      throw unfit(
        /scheduled for check/.test(stdout)
          ? "it is dirty, and waits for chkdsk"
          : `ntfsresize finds fault with it: ${lastOutput}`,
        "run chkdsk /f in Windows, and restart that twice",
      );
    }
  },
  async least(host, device) {
    const { stdout } = await host.run(["ntfsresize", "--info", "--no-progress-bar", device], {
      accept: "all",
      seconds: LONG_TIMEOUT,
    });
    return numberIn(
      stdout,
      /You might resize at\s+(\d+) bytes/.test(stdout)
        ? /You might resize at\s+(\d+)/
        : /Current volume size: (\d+)/,
      "ntfsresize",
    );
  },
  async rehearse(host, device, bytes) {
    const { status, lastOutput } = await host.run(
      ["ntfsresize", "--no-action", "--no-progress-bar", "--size", String(bytes), device],
      { accept: "all", seconds: LONG_TIMEOUT },
    );
    if (status !== 0) {
      throw unfit(`it cannot shrink to ${formatBytes(bytes)}: ${lastOutput}`, "leave it more room");
    }
  },
  async resize(host, device, bytes) {
    // Each resize marks it for chkdsk. The plan has refused a mark that is not ours.
    await host.run(["ntfsresize", "--force", "--no-progress-bar", "--size", String(bytes), device], {
      input: "y\n",
      seconds: LONG_TIMEOUT,
      outlivesUs: true,
    });
  },
};

const xfs: Resizer = {
  tools: ["xfs_logprint", "xfs_growfs", "mount"],
  async check(host, device) {
    let isDirty = false;
    const onStdout = (line: string): void => {
      isDirty ||= line.includes("<DIRTY>");
    };
    await host.run(["xfs_logprint", "-t", device], { onStdout, seconds: LONG_TIMEOUT });
    if (isDirty) {
      throw unfit("it is dirty, as it was not unmounted cleanly", SHUT_DOWN);
    }
  },
  resize: (host, device) =>
    host.withCleanupScope(async () => {
      await host.run(["xfs_growfs", "-d", await mountTemporarily(host, ["-t", "xfs", device])], {
        seconds: LONG_TIMEOUT,
        outlivesUs: true,
      });
    }),
};

const RESIZERS: Readonly<Record<string, Resizer>> = { ext2: ext, ext3: ext, ext4: ext, btrfs, ntfs, xfs };

export function resizerOf(type: string | undefined): Resizer | undefined {
  return type !== undefined && Object.hasOwn(RESIZERS, type) ? RESIZERS[type] : undefined;
}

import { formatBytes, KiB } from "../../core/sizes.ts";
import type { Host } from "../../system/exec/host.ts";
import { LONG_TIMEOUT_SECONDS, type RunResult } from "../../system/exec/run.ts";
import { labelOption, type MakeableFilesystem, type Resizer } from "../filesystem.ts";
import { cannotResize, parseMinimum, RESIZE_RUN_OPTIONS } from "../resizing.ts";

const PAGE_BYTES = 4 * KiB;
/** The inode of $LogFile, the journal. */
const JOURNAL_INODE = "2";
const NO_JOURNAL_CLIENT = 0xffff;
const VOLUME_IS_CLEAN = 0x2;

/** Reads at least the first page of a file, which may be huge. `file` is ntfscat's arguments that select it. */
async function readFileStart(host: Host, device: string, file: readonly string[]): Promise<Buffer> {
  const cat = host.pipe(["ntfscat", "--force", device, ...file], { accept: "all" });
  cat.stdin.end();
  let start = Buffer.alloc(0);
  for await (const chunk of cat.stdout as AsyncIterable<Buffer>) {
    start = Buffer.concat([start, chunk]);
    if (start.length >= PAGE_BYTES) {
      break;
    }
  }
  cat.stop();
  await cat.result;
  return start;
}

async function isHibernated(host: Host, device: string): Promise<boolean> {
  const start = await readFileStart(host, device, ["hiberfil.sys"]);
  return /^hibr$/i.test(start.toString("latin1", 0, 4));
}

/** Reads the restart page with which the journal begins. A journal without one is empty. */
async function isJournalClean(host: Host, device: string): Promise<boolean> {
  const page = await readFileStart(host, device, ["--inode", JOURNAL_INODE]);
  if (page.length < PAGE_BYTES || page.toString("latin1", 0, 4) !== "RSTR") {
    return true;
  }
  const majorVersion = page.readInt16LE(0x1c);
  const restartArea = Math.min(page.readUInt16LE(0x18), page.length - 16);
  const clientInUse = page.readUInt16LE(restartArea + 12);
  const flags = page.readUInt16LE(restartArea + 14);
  // Version 2 means that Windows has kept metadata in memory, as Fast Startup does.
  return majorVersion < 2 && (clientInUse === NO_JOURNAL_CLIENT || (flags & VOLUME_IS_CLEAN) !== 0);
}

function queryNtfsresize(host: Host, args: readonly string[]): Promise<RunResult> {
  return host.run(["ntfsresize", ...args], { accept: "all", seconds: LONG_TIMEOUT_SECONDS });
}

const resizer: Resizer = {
  tools: ["ntfsresize", "ntfscat"],
  async check(host, device) {
    // ntfsresize looks at neither hibernation nor the journal until it writes.
    const hint = "start Windows, turn Fast Startup off, and shut it down";
    if (await isHibernated(host, device)) {
      throw cannotResize("Windows is hibernated on it", hint);
    }
    if (!(await isJournalClean(host, device))) {
      throw cannotResize("it is dirty, as Windows did not shut down in full", hint);
    }

    const { status, stdout, lastOutput } = await queryNtfsresize(host, [
      "--info",
      "--no-progress-bar",
      device,
    ]);
    if (status !== 0 && !/Volume is full/.test(stdout)) {
      const reason = /scheduled for check/.test(stdout)
        ? "it is dirty, and waits for chkdsk"
        : `ntfsresize finds fault with it: ${lastOutput}`;
      throw cannotResize(reason, "run chkdsk /f in Windows, and restart that twice");
    }
  },
  async minBytes(host, device) {
    const { stdout } = await queryNtfsresize(host, ["--info", "--no-progress-bar", device]);
    const canShrink = /You might resize at\s+(\d+) bytes/.test(stdout);
    const pattern = canShrink ? /You might resize at\s+(\d+)/ : /Current volume size: (\d+)/;
    return parseMinimum(stdout, pattern, "ntfsresize");
  },
  async dryRun(host, device, bytes) {
    const args = ["--no-action", "--no-progress-bar", "--size", String(bytes), device];
    const { status, lastOutput } = await queryNtfsresize(host, args);
    if (status !== 0) {
      throw cannotResize(`it cannot shrink to ${formatBytes(bytes)}: ${lastOutput}`, "leave it more room");
    }
  },
  async resize(host, device, bytes) {
    // Each resize marks the volume for chkdsk, so a second one needs --force. The plan has refused any older mark.
    await host.run(["ntfsresize", "--force", "--no-progress-bar", "--size", String(bytes), device], {
      ...RESIZE_RUN_OPTIONS,
      input: "y\n",
    });
  },
};

export const ntfs: MakeableFilesystem = {
  name: "ntfs",
  type: "ntfs",
  partedType: "ntfs",
  debianPackage: "ntfs-3g",
  mkfs: {
    tool: "mkfs.ntfs",
    options: (label) => ["--quick", "--force", ...labelOption("-L", label)],
    minBytes: () => 1028 * KiB,
  },
  label: {
    maxBytes: 128,
    tool: "ntfslabel",
    args: (device, label) => [device, label],
    toolProblem: (label) =>
      label.startsWith("-") ? "ntfs cannot be relabelled with a leading -" : undefined,
    whileMounted: "never",
  },
  fuseHelper: "mount.ntfs",
  readSize(bootSector) {
    const sectorSize = bootSector.readUInt16LE(0x0b);
    const sectors = Number(bootSector.readBigUInt64LE(0x28));
    // The backup boot sector follows the last counted one.
    return { bytes: (sectors + 1) * sectorSize };
  },
  resizer,
};

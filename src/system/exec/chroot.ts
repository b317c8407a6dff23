import { existsSync, realpathSync } from "node:fs";
import { resolve } from "node:path";
import { InstallerError } from "../../core/errors.ts";
import { RootFiles } from "../files/root-files.ts";
import { killProcessesInRoot } from "../host/processes.ts";
import { bind, listMounts, type Mount, mountsWithin, unmountAll } from "../mount/mounts.ts";
import type { Host } from "./host.ts";
import { lendResolver } from "./resolv-conf.ts";
import type { RunOptions, RunResult } from "./run.ts";
import { shellCall, type Target } from "./target.ts";
import { packageOf, SYSTEM_PATH } from "./tools.ts";

const KERNEL_FOLDERS = ["/dev", "/dev/pts", "/proc", "/sys"];
/** Of the host's /run, the chroot sees only what disk tools need, and not the sockets of its services. */
const LENT_FROM_RUN = ["/run/udev", "/run/lvm", "/run/lock/lvm", "/run/cryptsetup"];

/** One plain command on files needs no name servers, and may be about to copy or unmount /etc. */
const FILE_COMMAND = /^\s*(u?mount|mv|cp|ln|rm|mkdir|chown|chmod) [^;&|`$:\n]*$/;

/** A folder of another root to show at the same place in this one. */
export interface SharedFolder {
  readonly from: RootFiles;
  readonly path: string;
}

/**
 * A root to run commands in. It shares our mount namespace, because recipes expect what one step
 * mounts to be there for the next. The host's /dev, /proc and /sys are bound from the first command
 * until `leave`.
 */
export class Chroot implements Target {
  readonly files: RootFiles;
  readonly #host: Host;
  readonly #env: NodeJS.ProcessEnv;
  readonly #shared: readonly SharedFolder[];
  readonly #kernelMounts = new Set<string>();
  readonly #sharedMounts = new Set<string>();

  constructor(host: Host, root: string, env: NodeJS.ProcessEnv, shared: readonly SharedFolder[] = []) {
    this.files = new RootFiles(realpathSync(root));
    this.#host = host;
    this.#env = env;
    this.#shared = shared;
  }

  absolute(path: string): string {
    return resolve("/", path);
  }

  /** Makes the root whole: call before using `files`. */
  async enter(): Promise<void> {
    if (this.#sharedMounts.size > 0 || this.#shared.length === 0) {
      return;
    }
    await this.#recording(this.#sharedMounts, async () => {
      for (const { from, path } of this.#shared) {
        await bind(this.#host, from.locate(path), this.files.makeDirectory(path));
      }
    });
  }

  /** Takes back all that was lent. What steps mounted elsewhere in the root stays. */
  async leave(): Promise<void> {
    const lent = (): Mount[] =>
      listMounts().filter(
        (mount) => this.#kernelMounts.has(keyOf(mount)) || this.#sharedMounts.has(keyOf(mount)),
      );
    if (lent().length > 0) {
      await killProcessesInRoot(this.files.root);
      await unmountAll(this.#host, lent);
    }
    this.#kernelMounts.clear();
    this.#sharedMounts.clear();
  }

  async run([tool = "", ...args]: readonly string[], options: RunOptions = {}): Promise<RunResult> {
    if (!this.files.hasCommand(tool)) {
      const name = packageOf(tool);
      throw new InstallerError("step", `the image has no ${tool}`, {
        hint: name && `add the package ${name} to it`,
      });
    }
    await this.#bindKernelFolders();
    return this.#host.run(["chroot", this.files.root, tool, ...args], {
      name: tool,
      ...options,
      env: { PATH: SYSTEM_PATH, TMPDIR: undefined, ...options.env },
    });
  }

  async shell(command: string, args: readonly string[] = []): Promise<void> {
    await this.#bindKernelFolders();
    const restoreResolver = FILE_COMMAND.test(command) ? undefined : lendResolver(this.files);
    try {
      await this.run(...shellCall(this.#host, command, args, this.#env));
    } finally {
      if (restoreResolver?.() === false) {
        this.#host.warn("the step left /etc read-only, so /etc/resolv.conf is still this machine's");
      }
    }
  }

  async #bindKernelFolders(): Promise<void> {
    if (this.#kernelMounts.size > 0) {
      return;
    }
    const lend = async (folders: readonly string[]): Promise<void> => {
      for (const folder of folders.filter((path) => existsSync(path))) {
        await bind(this.#host, folder, this.files.makeDirectory(folder));
      }
    };
    await this.#recording(this.#kernelMounts, async () => {
      await lend([...KERNEL_FOLDERS, "/sys/firmware/efi/efivars"]);
      await this.#host.run([
        "mount",
        "-t",
        "tmpfs",
        "-o",
        "mode=755",
        "tmpfs",
        this.files.makeDirectory("/run"),
      ]);
      this.files.makeDirectory("/run/lock");
      await lend(LENT_FROM_RUN);
    });
  }

  /** Notes the mounts that `action` makes, also where it fails halfway. */
  async #recording(keys: Set<string>, action: () => Promise<void>): Promise<void> {
    const before = new Set(mountsWithin(this.files.root).map(keyOf));
    try {
      await action();
    } finally {
      for (const key of mountsWithin(this.files.root).map(keyOf)) {
        if (!before.has(key)) {
          keys.add(key);
        }
      }
    }
  }
}

/** The kernel reuses the ID of a mount that a step took away. */
function keyOf({ id, target }: Mount): string {
  return `${id} ${target}`;
}

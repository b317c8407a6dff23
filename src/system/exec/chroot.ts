import { existsSync, realpathSync } from "node:fs";
import { resolve } from "node:path";
import { InstallerError } from "../../core/errors.ts";
import { isBelow } from "../../core/paths.ts";
import { RootFiles } from "../files/root-files.ts";
import { killProcessesInRoot } from "../host/processes.ts";
import { bind, listMounts, type Mount, mountsWithin, unmountAll } from "../mount/mounts.ts";
import type { Host } from "./host.ts";
import { useHostResolvConf } from "./resolv-conf.ts";
import type { RunOptions, RunResult } from "./run.ts";
import { shellCall, type Target } from "./target.ts";
import { packageOf, SYSTEM_PATH } from "./tools.ts";

const KERNEL_FOLDERS = ["/dev", "/dev/pts", "/proc", "/sys"];
/** The chroot gets an empty /run with only what disk tools need, so it cannot reach the host's services. */
const FOLDERS_FROM_RUN = ["/run/udev", "/run/lvm", "/run/lock/lvm", "/run/cryptsetup"];
const BIND_PAIRS = 'while [ $# -gt 0 ]; do mount --bind --make-private "$1" "$2" || exit; shift 2; done';

/**
 * A single command that only handles files. It runs without the host's resolv.conf, because it needs no
 * name servers and may be about to copy or unmount /etc.
 */
const FILE_COMMAND = /^\s*(u?mount|mv|cp|ln|rm|mkdir|chown|chmod) [^;&|`$:\n]*$/;

/** A folder of another root that is bind-mounted at the same path in the chroot. */
export interface SharedFolder {
  readonly from: RootFiles;
  readonly path: string;
}

/**
 * A root to run commands in. It shares the installer's mount namespace, because recipes expect what one
 * step mounts to be there for the next. The host's /dev, /proc and /sys are bound from the first command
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

  /** Mounts the shared folders. Call before using `files`. */
  async enter(): Promise<void> {
    if (this.#sharedMounts.size > 0 || this.#shared.length === 0) {
      return;
    }
    await this.#recordMounts(this.#sharedMounts, async () => {
      for (const { from, path } of this.#shared) {
        await bind(this.#host, from.locate(path), this.files.makeDirectory(path));
      }
    });
  }

  /** Unmounts the kernel's folders and the shared ones. What steps mounted elsewhere in the root stays. */
  async leave(): Promise<void> {
    const ownMounts = (): Mount[] =>
      listMounts().filter(
        (mount) => this.#kernelMounts.has(mountKey(mount)) || this.#sharedMounts.has(mountKey(mount)),
      );
    if (ownMounts().length > 0) {
      await killProcessesInRoot(this.files.root);
      await unmountAll(this.#host, ownMounts);
    }
    this.#kernelMounts.clear();
    this.#sharedMounts.clear();
  }

  async run([tool = "", ...args]: readonly string[], options: RunOptions = {}): Promise<RunResult> {
    if (!this.files.hasCommand(tool)) {
      const packageName = packageOf(tool);
      throw new InstallerError("step", `the image has no ${tool}`, {
        hint: packageName && `add the package ${packageName} to it`,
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
    const restoreResolvConf = FILE_COMMAND.test(command) ? undefined : useHostResolvConf(this.files);
    try {
      const { argv, options } = shellCall(this.#host, command, args, this.#env);
      await this.run(argv, options);
    } finally {
      const isRestored = restoreResolvConf?.() ?? true;
      if (!isRestored) {
        this.#host.warn("the step left /etc read-only, so /etc/resolv.conf is still this machine's");
      }
    }
  }

  async #bindKernelFolders(): Promise<void> {
    if (this.#kernelMounts.size > 0) {
      return;
    }
    await this.#recordMounts(this.#kernelMounts, async () => {
      await this.#bindFromHost([...KERNEL_FOLDERS, "/sys/firmware/efi/efivars"]);
      const runFolder = this.files.makeDirectory("/run");
      await this.#host.run(["mount", "-t", "tmpfs", "-o", "mode=755", "tmpfs", runFolder]);
      this.files.makeDirectory("/run/lock");
      await this.#bindFromHost(FOLDERS_FROM_RUN);
    });
  }

  /** Skips the folders that the host does not have. One shell does all, since Node takes longer to fork than mount to run. */
  async #bindFromHost(folders: readonly string[]): Promise<void> {
    const present = folders.filter((path) => existsSync(path));
    // A folder inside another comes with the host's.
    const pairs = present.flatMap((folder) => {
      const outer = present.find((other) => isBelow(folder, other));
      return [
        folder,
        outer ? this.files.locate(outer) + folder.slice(outer.length) : this.files.makeDirectory(folder),
      ];
    });
    await this.#host.run(["sh", "-c", BIND_PAIRS, "sh", ...pairs], { name: "mount" });
  }

  /** Adds the mounts that `action` makes to `keys`, even if it fails halfway. */
  async #recordMounts(keys: Set<string>, action: () => Promise<void>): Promise<void> {
    const before = new Set(mountsWithin(this.files.root).map(mountKey));
    try {
      await action();
    } finally {
      for (const key of mountsWithin(this.files.root).map(mountKey)) {
        if (!before.has(key)) {
          keys.add(key);
        }
      }
    }
  }
}

/** The ID alone does not identify a mount: the kernel reuses it once a step has unmounted the original. */
function mountKey({ id, target }: Mount): string {
  return `${id} ${target}`;
}

/** Runs `action` with a chroot, which is left afterwards. */
export function withChroot<T>(host: Host, root: string, action: (chroot: Chroot) => Promise<T>): Promise<T> {
  return host.withCleanupScope(() => {
    const chroot = new Chroot(host, root, {});
    host.cleanup.defer("leave the chroot", () => chroot.leave());
    return action(chroot);
  });
}

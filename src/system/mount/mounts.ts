import { readFileSync, realpathSync } from "node:fs";
import { InstallerError, ignoring } from "../../core/errors.ts";
import { isWithin } from "../../core/paths.ts";
import { waitUntil } from "../../core/wait.ts";
import { BlockDevice } from "../block/device.ts";
import type { Host } from "../exec/host.ts";
import { LONG_TIMEOUT } from "../exec/run.ts";

export interface Mount {
  readonly id: number;
  readonly parentId: number;
  readonly target: string;
  readonly source: string;
  readonly type: string;
  readonly majorMinor: string;
  /** The filesystem itself, not just this mount of it. */
  readonly readOnly: boolean;
}

const BUSY_SECONDS = 5;

/** Undoes the octal escapes of /proc/self/mountinfo, /proc/swaps and fstab. */
export function unescapeField(field: string): string {
  return field.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(Number.parseInt(octal, 8)));
}

/** The kernel's mount table. Shell steps mount and unmount things, so we keep no list of our own. */
export function listMounts(): Mount[] {
  return readFileSync("/proc/self/mountinfo", "utf8")
    .trim()
    .split("\n")
    .map((line) => {
      const fields = line.split(" ").map(unescapeField);
      const [id, parentId, majorMinor = "", , target = ""] = fields;
      const [type = "", source = "", options = ""] = fields.slice(fields.indexOf("-", 6) + 1);
      return {
        id: Number(id),
        parentId: Number(parentId),
        target,
        source,
        type,
        majorMinor,
        readOnly: options.split(",").includes("ro"),
      };
    });
}

export function mountsWithin(directory: string): Mount[] {
  const real = ignoring(["ENOENT"], () => realpathSync(directory)) ?? directory;
  return listMounts().filter(({ target }) => isWithin(target, real));
}

/** The mount that holds a path. */
export function mountHolding(path: string): Mount | undefined {
  return mountAbove(realpathSync(path));
}

/** The same for a path that holds no symlink, and need not exist. */
export function mountAbove(path: string): Mount | undefined {
  const candidates = listMounts().filter(({ target }) => isWithin(path, target));
  return candidates.sort((a, b) => a.target.length - b.target.length).at(-1);
}

export function deviceOf(mount: Mount): BlockDevice | undefined {
  // btrfs and FUSE report a number of their own, so the source has to tell.
  return (
    BlockDevice.withNumber(mount.majorMinor) ??
    (mount.source.startsWith("/dev/") ? BlockDevice.find(mount.source) : undefined)
  );
}

export function mountsOf(device: BlockDevice): Mount[] {
  return listMounts().filter((mount) => deviceOf(mount)?.name === device.name);
}

/** Binds a folder or file without propagation, so that unmounting the copy never reaches the original. */
export async function bind(host: Host, source: string, target: string): Promise<void> {
  await host.run(["mount", "--bind", "--make-private", source, target]);
}

/**
 * Unmounts what `select` lists, and whatever is mounted on top of it, until nothing is left. One
 * mount can hold another in ways that the table does not show, such as an overlay's upper folder,
 * so a busy one is tried again after the others.
 */
export async function unmountAll(host: Host, select: () => Mount[]): Promise<void> {
  let complaint = "";
  const unmountWhatWeCan = async (): Promise<boolean> => {
    for (let progress = true; progress; ) {
      const before = topmost(select());
      if (before.length === 0) {
        return true;
      }
      const targets = [...new Set(before.map(({ target }) => target))];
      complaint = (
        await host.run(["umount", "--no-canonicalize", ...targets], { accept: "all", seconds: LONG_TIMEOUT })
      ).lastOutput;
      const left = new Set(listMounts().map(({ id }) => id));
      progress = before.some(({ id }) => !left.has(id));
    }
    return false;
  };
  if (await waitUntil(BUSY_SECONDS, unmountWhatWeCan)) {
    return;
  }
  throw new InstallerError("machine", complaint, { hint: "fuser -vm PATH lists the processes that use it" });
}

/** Of these mounts and those on top of them, the ones that carry nothing, newest first. */
function topmost(mounts: readonly Mount[]): Mount[] {
  const table = listMounts();
  const leaves = (mount: Mount): Mount[] => {
    const children = table.filter(({ id, parentId }) => parentId === mount.id && id !== mount.id);
    return children.length === 0 ? [mount] : children.flatMap(leaves);
  };
  const ids = new Set(mounts.flatMap(leaves).map(({ id }) => id));
  return table.filter(({ id }) => ids.has(id)).reverse();
}

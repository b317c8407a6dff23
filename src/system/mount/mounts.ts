import { readFileSync, realpathSync } from "node:fs";
import { InstallerError, ignoring } from "../../core/errors.ts";
import { isWithin } from "../../core/paths.ts";
import { waitUntil } from "../../core/wait.ts";
import { BlockDevice } from "../block/device.ts";
import type { Host } from "../exec/host.ts";
import { LONG_TIMEOUT_SECONDS } from "../exec/run.ts";

export interface Mount {
  readonly id: number;
  readonly parentId: number;
  readonly target: string;
  readonly source: string;
  readonly type: string;
  readonly majorMinor: string;
  /** The filesystem itself is read-only, not just this mount of it. */
  readonly readOnly: boolean;
}

const BUSY_SECONDS = 5;
/** A line of mountinfo has this many fields before its optional ones, which end with a "-". */
const FIXED_MOUNTINFO_FIELDS = 6;

/** Undoes the octal escapes of /proc/self/mountinfo, /proc/swaps and fstab. */
export function unescapeField(field: string): string {
  return field.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(Number.parseInt(octal, 8)));
}

/** Reads the kernel's mount table. Nothing is cached, because shell steps mount and unmount things too. */
export function listMounts(): Mount[] {
  return readFileSync("/proc/self/mountinfo", "utf8").trim().split("\n").map(parseMountinfoLine);
}

function parseMountinfoLine(line: string): Mount {
  const fields = line.split(" ").map(unescapeField);
  const [id, parentId, majorMinor = "", _root, target = ""] = fields;
  const separator = fields.indexOf("-", FIXED_MOUNTINFO_FIELDS);
  const [type = "", source = "", superblockOptions = ""] = fields.slice(separator + 1);
  return {
    id: Number(id),
    parentId: Number(parentId),
    target,
    source,
    type,
    majorMinor,
    readOnly: superblockOptions.split(",").includes("ro"),
  };
}

export function mountsWithin(directory: string): Mount[] {
  const real = ignoring(["ENOENT"], () => realpathSync(directory)) ?? directory;
  return listMounts().filter(({ target }) => isWithin(target, real));
}

/** The mount that holds an existing path, after following symlinks. */
export function mountHolding(path: string): Mount | undefined {
  return mountAbove(realpathSync(path));
}

/** The mount that holds a path without symlinks. The path need not exist. */
export function mountAbove(path: string): Mount | undefined {
  const candidates = listMounts().filter(({ target }) => isWithin(path, target));
  return candidates.sort((a, b) => a.target.length - b.target.length).at(-1);
}

export function deviceOf(mount: Mount): BlockDevice | undefined {
  // btrfs and FUSE report an anonymous device number, so for them only the source names the device.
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
  let umountOutput = "";
  // Returns true once nothing is left, and false after a round that unmounted nothing.
  const unmountUntilStuck = async (): Promise<boolean> => {
    while (true) {
      const leaves = leafMounts(select());
      if (leaves.length === 0) {
        return true;
      }
      const results = await Promise.all(
        unmountGroups(leaves).map((targets) =>
          host.run(["umount", "--no-canonicalize", ...targets], {
            accept: "all",
            seconds: LONG_TIMEOUT_SECONDS,
          }),
        ),
      );
      umountOutput = results.map(({ lastOutput }) => lastOutput).find(Boolean) ?? "";

      const stillMounted = new Set(listMounts().map(({ id }) => id));
      if (leaves.every(({ id }) => stillMounted.has(id))) {
        return false;
      }
    }
  };
  if (await waitUntil(BUSY_SECONDS, unmountUntilStuck)) {
    return;
  }
  throw new InstallerError("machine", umountOutput, {
    hint: "fuser -vm PATH lists the processes that use it",
  });
}

/** A disk's filesystem takes long to drop its cache, so each gets a umount of its own. The others share one. */
function unmountGroups(mounts: readonly Mount[]): Set<string>[] {
  const groups = new Map<string, Set<string>>();
  for (const { source, target } of mounts) {
    const key = source.startsWith("/dev/") ? source : "";
    groups.set(key, (groups.get(key) ?? new Set<string>()).add(target));
  }
  return [...groups.values()];
}

/** Among these mounts and their descendants, those with nothing mounted on them, newest first. */
function leafMounts(mounts: readonly Mount[]): Mount[] {
  const table = listMounts();
  const leaves = (mount: Mount): Mount[] => {
    const children = table.filter(({ id, parentId }) => parentId === mount.id && id !== mount.id);
    return children.length === 0 ? [mount] : children.flatMap(leaves);
  };
  const ids = new Set(mounts.flatMap(leaves).map(({ id }) => id));
  return table.filter(({ id }) => ids.has(id)).reverse();
}

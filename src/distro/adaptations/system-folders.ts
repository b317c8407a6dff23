// `mksquashfs -e tmp proc` leaves out the folders themselves, and not only what is in them.

import { posix } from "node:path";
import type { SystemFiles } from "../../sources/index/system-files.ts";
import { hasKernel } from "../kernels.ts";
import { distributionOf } from "../os-release.ts";
import type { Adaptation } from "./adaptation.ts";
import type { Edit } from "./edits.ts";

const TEMPORARY = ["/tmp", "/var/tmp"];
const OPEN_TO_ALL = 0o1777;

/** An initramfs moves its mounts onto the first four, and its generator works in the last two. */
const MODES: Readonly<Record<string, number>> = {
  "/dev": 0o755,
  "/proc": 0o755,
  "/run": 0o755,
  "/sys": 0o755,
  "/tmp": OPEN_TO_ALL,
  "/var/tmp": OPEN_TO_ALL,
};
const LINKED_INTO_VAR: Readonly<Record<string, number>> = {
  "/home": 0o755,
  "/mnt": 0o755,
  "/opt": 0o755,
  "/root": 0o700,
  "/srv": 0o755,
  "/usr/local": 0o755,
};

export const systemFolders: Adaptation = {
  name: "system-folders",
  async examine(image, { mountpoints }) {
    // A tree that is not meant to boot needs none of them.
    if (!hasKernel(image) || !(await distributionOf(image))) {
      return {};
    }
    return { edits: [...missingFolders(image, mountpoints), ...closedFolders(image), ...linkTargets(image)] };
  },
};

function missingFolders(image: SystemFiles, mountpoints: readonly string[]): Edit[] {
  // A mountpoint is made anyway, but the top of a new filesystem is not open to all.
  const isNeeded = (path: string, mode: number): boolean =>
    mode === OPEN_TO_ALL || !mountpoints.includes(path);
  return Object.entries(MODES)
    .filter(([path, mode]) => !image.info(path) && image.has(posix.dirname(path)) && isNeeded(path, mode))
    .map(([path, mode]) => ({ kind: "make-folder", path, mode }));
}

/** A build that empties /tmp often makes it anew, with mkdir's mode. apt then fails, since it fetches as a user. */
function closedFolders(image: SystemFiles): Edit[] {
  const stickyAndWritable = 0o1002;
  return TEMPORARY.filter((path) => {
    const info = image.info(path);
    return info?.type === "directory" && (info.mode & stickyAndWritable) !== stickyAndWritable;
  }).map((path) => ({ kind: "give-to-root", path, mode: OPEN_TO_ALL }));
}

/** bootc's images leave these to the first boot, but useradd and dracut need them before that. */
function linkTargets(image: SystemFiles): Edit[] {
  return Object.entries(LINKED_INTO_VAR).flatMap(([link, mode]) => {
    const path = image.realPath(link);
    const isMissing = path?.startsWith("/var/") && !image.info(path) && !image.nonFolderOn(path);
    return path && isMissing ? [{ kind: "make-folder", path, mode }] : [];
  });
}

import { readdirSync, readFileSync, readlinkSync } from "node:fs";
import { ignoring } from "../../core/errors.ts";
import { isWithin } from "../../core/paths.ts";
import { waitUntil } from "../../core/wait.ts";

// Other processes on this machine, found through /proc.

const GRACE_SECONDS = 3;
const VANISHED = ["ENOENT", "EACCES", "ESRCH", "EINVAL", "EPERM"];

const link = (path: string): string => ignoring(VANISHED, () => readlinkSync(path)) ?? "";
const text = (path: string): string => ignoring(VANISHED, () => readFileSync(path, "latin1")) ?? "";

function processIds(): number[] {
  return readdirSync("/proc")
    .filter((name) => /^\d+$/.test(name))
    .map(Number);
}

/** In another mount namespace the same path is another folder. */
function sharesOurMounts(pid: number): boolean {
  return link(`/proc/${pid}/ns/mnt`) === link("/proc/self/ns/mnt");
}

async function endAll(matches: (pid: number) => boolean): Promise<void> {
  const find = (): number[] => processIds().filter((pid) => pid !== process.pid && matches(pid));
  for (const signal of ["SIGTERM", "SIGKILL"]) {
    const pids = find();
    if (pids.length === 0) {
      return;
    }
    for (const pid of pids) {
      ignoring(["ESRCH"], () => process.kill(pid, signal));
    }
    await waitUntil(GRACE_SECONDS, () => find().length === 0);
  }
}

/** Ends the daemons that chroot steps left running in a root; they would keep it busy. */
export function killProcessesInRoot(root: string): Promise<void> {
  return endAll((pid) => isWithin(link(`/proc/${pid}/root`), root) && sharesOurMounts(pid));
}

/** Ends the processes whose environment has this `NAME=value`. */
export function endMarked(variable: string): Promise<void> {
  return endAll((pid) => text(`/proc/${pid}/environ`).split("\0").includes(variable));
}

/** A process that keeps one of these folders from being unmounted. */
export function findProcessUsing(
  folders: readonly string[],
): { name: string; pid: number; folder: string } | undefined {
  for (const pid of folders.length > 0 ? processIds().filter(sharesOurMounts) : []) {
    const files = (ignoring(VANISHED, () => readdirSync(`/proc/${pid}/fd`)) ?? []).map((fd) => `fd/${fd}`);
    const paths = ["cwd", "root", "exe", ...files].map((name) => link(`/proc/${pid}/${name}`));
    const folder = folders.find((candidate) => paths.some((path) => isWithin(path, candidate)));
    if (folder) {
      return { name: text(`/proc/${pid}/comm`).trim(), pid, folder };
    }
  }
  return undefined;
}

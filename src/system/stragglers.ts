import { readdirSync, readlinkSync } from "node:fs";
import { ignoring } from "../core/errors.ts";
import { isWithin } from "../core/paths.ts";
import { waitUntil } from "../core/wait.ts";

const GRACE_SECONDS = 3;

function chrootedInto(root: string): number[] {
  const link = (path: string): string =>
    ignoring(["ENOENT", "EACCES", "ESRCH"], () => readlinkSync(path)) ?? "";
  // In another mount namespace the same path is another folder.
  const namespace = link("/proc/self/ns/mnt");
  return readdirSync("/proc")
    .filter((pid) => /^\d+$/.test(pid) && isWithin(link(`/proc/${pid}/root`), root))
    .filter((pid) => link(`/proc/${pid}/ns/mnt`) === namespace)
    .map(Number);
}

/** Ends the daemons that chroot steps left running in a root; they would keep it busy. */
export async function endStragglers(root: string): Promise<void> {
  for (const signal of ["SIGTERM", "SIGKILL"]) {
    for (const pid of chrootedInto(root)) ignoring(["ESRCH"], () => process.kill(pid, signal));
    if (await waitUntil(GRACE_SECONDS, () => chrootedInto(root).length === 0)) return;
  }
}

// Checks the roots of a system against their indexes.

import { SLOTS, type Slot } from "../../bootloaders/bootloader.ts";
import { messageOf } from "../../core/errors.ts";
import { Stamps } from "../../sources/index/stamps.ts";
import type { Host } from "../../system/exec/host.ts";
import { RootFiles } from "../../system/files/root-files.ts";
import { mountScoped } from "../../system/mount/temporary-mounts.ts";
import { compareWithIndex, type Differences } from "../root/root-index.ts";
import { type AbSystem, labelOf, type MountedVolumes, WORK_FOLDER } from "./system.ts";
import { unlockOwn } from "./unlocking.ts";

/** A root that cannot be mounted has only `unreadable`, with the reason. One without an index has null. */
export type Verdict = Differences | { readonly unreadable: string } | null;

/** Returns a root with nothing mounted in it, until the cleanup scope ends. The other root is read-only. */
export async function openRoot(
  host: Host,
  system: AbSystem,
  mounted: MountedVolumes,
  slot: Slot,
): Promise<RootFiles> {
  if (slot === system.present) {
    return mounted.root;
  }
  const name = system.state.volumes[slot];
  const device = await unlockOwn(host, await mounted.volumes.find(name), name.label, system.volumeKey);
  return new RootFiles(await mountScoped(host, ["-o", "ro", device.path], `${WORK_FOLDER}/other`));
}

/** Reads every byte of the roots that the menu offers. The verdicts go by their labels. */
export async function verifyRoots(host: Host, system: AbSystem): Promise<Record<string, Verdict>> {
  const mounted = await system.mountVolumes();
  const verdicts: Record<string, Verdict> = {};
  for (const slot of SLOTS.filter((candidate) => system.state.roots[candidate])) {
    const label = labelOf(system, slot);
    verdicts[label] = await host.withCleanupScope(async () => {
      const files = await openRoot(host, system, mounted, slot).catch((error: unknown) => messageOf(error));
      host.signal.throwIfAborted();
      if (typeof files === "string") {
        return { unreadable: files };
      }
      return (
        (await compareWithIndex(host, {
          files,
          label,
          kernels: mounted.init,
          boot: mounted.boot,
          stamps: new Stamps(),
        })) ?? null
      );
    });
  }
  return verdicts;
}

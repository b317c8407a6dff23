// Mounts that are in no mount table. Only a descriptor of this process keeps one alive, so the kernel releases it,
// and the loop devices under it, however the run ends.

import { closeSync, openSync } from "node:fs";
import { waitUntil } from "../../core/wait.ts";
import { BlockDevice } from "../block/device.ts";
import { detachmentTest, SCAN_SECONDS } from "../block/loop.ts";
import type { Host } from "../exec/host.ts";
import { deviceOf, mountHolding } from "./mounts.ts";
import { mountTemporarily } from "./temporary-mounts.ts";

/** Runs `mount ...mountArgs` on a temporary folder, and returns that folder. */
export type MountFunction = (mountArgs: readonly string[]) => Promise<string>;

/** Mounts a filesystem, and first any others that it is built on. Returns the folder of the last. */
export type MountSteps = (mount: MountFunction) => Promise<string>;

/** mount's arguments for an image file that is only read. */
export function imageArguments(type: string, file: string, options: readonly string[] = []): string[] {
  return ["-t", type, "-o", ["loop", "ro", "nosuid", "nodev", "noexec", ...options].join(","), file];
}

export function mayMount(): boolean {
  return process.geteuid?.() === 0;
}

/** Returns a path to the mounted filesystem, which other processes can use too, until the cleanup scope ends. */
export async function mountDetached(host: Host, steps: MountSteps): Promise<string> {
  let fd: number | undefined;
  // mount shares a loop device that the file has already, as a live system's own image does.
  const attachedBefore = BlockDevice.all()
    .filter((device) => device.attribute("loop/backing_file"))
    .map(({ identity }) => identity);
  const detachmentTests: (() => boolean)[] = [];
  host.cleanup.defer("release the mounted image", async () => {
    if (fd !== undefined) {
      closeSync(fd);
    }
    // A loop device lasts while udev or another program's scan has it open, and keeps the file's filesystem busy.
    await waitUntil(SCAN_SECONDS, () => detachmentTests.every((isDetached) => isDetached()));
  });

  await host.withCleanupScope(async () => {
    const folder = await steps(async (mountArgs) => {
      const mounted = await mountTemporarily(host, mountArgs);
      host.cleanup.defer(`detach ${mounted}`, async () => {
        await host.run(["umount", "--lazy", "--no-canonicalize", mounted]);
      });
      const mount = mountHolding(mounted);
      const device = mount && deviceOf(mount);
      if (device?.attribute("loop/autoclear") === "1" && !attachedBefore.includes(device.identity)) {
        detachmentTests.push(detachmentTest(device));
      }
      return mounted;
    });
    fd = openSync(folder, "r");
  });
  return `/proc/${process.pid}/fd/${fd}`;
}

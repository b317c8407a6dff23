import { allSettledOrThrow } from "../../core/wait.ts";
import type { InstalledSystem } from "../../operations/installed-system.ts";
import { Stamps } from "../../sources/index/stamps.ts";
import { stampsIn } from "../../sources/oci/index-recorder.ts";
import { readSignature } from "../../system/block/signature.ts";
import type { Host } from "../../system/exec/host.ts";
import { RootFiles } from "../../system/files/root-files.ts";
import { mountTemporarily } from "../../system/mount/temporary-mounts.ts";
import { type IndexedRoot, writeRootIndex } from "../root/root-index.ts";
import { STORAGE } from "../state/paths.ts";
import { kernelsOf } from "../system/system.ts";

/** Gives each root of a new system its index. */
export function indexRoots(
  host: Host,
  { roots, loader, menuMountpoint = "/boot" }: InstalledSystem,
): Promise<void> {
  // Root A has the shared filesystems mounted.
  const system = new RootFiles(roots[0]?.path ?? "");
  const boot = new RootFiles(system.locate(menuMountpoint));
  return host.withCleanupScope(async () => {
    const indexed: IndexedRoot[] = [];
    for (const { name, path, volume } of roots.filter(({ filled }) => filled)) {
      indexed.push({
        files: new RootFiles(await mountTemporarily(host, ["--bind", path])),
        label: (await readSignature(host, volume.device.path))?.label ?? "",
        kernels: kernelsOf(loader, boot, system),
        boot,
        stamps: new Stamps(stampsIn(system.locate(STORAGE), name)),
      });
    }
    await allSettledOrThrow(indexed.map((root) => writeRootIndex(host, root)));
  });
}

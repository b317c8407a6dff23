// Layering packages is the likeliest part of a transaction to fail. Where /var has room, it is done there first,
// so that a failure leaves the other root intact.

import { chmodSync, mkdirSync } from "node:fs";
import { MiB } from "../../core/sizes.ts";
import { openFolderImage } from "../../sources/difference/folder-image.ts";
import { viewOfRoot } from "../../sources/index/system-files.ts";
import { freeBytesInPool, thinPoolUnder } from "../../system/block/thin-pool.ts";
import type { Host } from "../../system/exec/host.ts";
import { LONG_TIMEOUT_SECONDS } from "../../system/exec/run.ts";
import { RootFiles } from "../../system/files/root-files.ts";
import { entryExists, removeTree, trimFilesystem } from "../../system/files/trees.ts";
import { bindScoped, mountScoped } from "../../system/mount/temporary-mounts.ts";
import { layerPackages } from "../packages/layering.ts";
import type { PackageLists } from "../packages/lists.ts";
import { PRISTINE_ETC, STAGING } from "../state/paths.ts";
import type { Session } from "../system/session.ts";
import { type MountedVolumes, WORK_FOLDER } from "../system/system.ts";
import { type MeasuredImage, type Payload, writeAfresh } from "../upgrade/payload.ts";
import { planDifference, type RootWrite, type WriteTarget } from "../upgrade/root-write.ts";
import { freeBytes } from "./space.ts";

/** For the packages, whose size is not known beforehand. */
const PACKAGE_MARGIN_BYTES = 512 * MiB;

export async function canStage(
  { host, system }: Session,
  mounted: MountedVolumes,
  payload: Payload,
): Promise<boolean> {
  // Without a pristine /etc, the local changes can be found only by unpacking the present image into the future root.
  if (!mounted.root.exists(PRISTINE_ETC)) {
    return false;
  }
  const pool = thinPoolUnder(mounted.var.device);
  const availableBytes = Math.min(
    freeBytes(system.files.locate("/var")),
    pool ? await freeBytesInPool(host, pool) : Number.POSITIVE_INFINITY,
  );
  return availableBytes > payload.missingBytes + 2 * payload.estimatedBytes + PACKAGE_MARGIN_BYTES;
}

/** Unpacks the image into /var and layers the packages there. Returns the size of the result. */
export async function stage(
  { host, system, run }: Session,
  mounted: MountedVolumes,
  payload: Payload,
  changes: PackageLists,
): Promise<{ bytes: number; image: MeasuredImage }> {
  const { files, config } = system;
  const folder = files.locateEntry(STAGING);
  host.cleanup.defer(`remove ${STAGING}`, () => dropStaged(host, files));
  mkdirSync(folder, { mode: 0o700 });
  mkdirSync(`${folder}/root`);
  chmodSync(`${folder}/root`, 0o755);

  await host.withCleanupScope(async () => {
    // /var may be mounted noexec, nodev or nosuid, which would break the chroot.
    const root = new RootFiles(
      await mountScoped(host, ["-o", "bind,exec,dev,suid", `${folder}/root`], `${WORK_FOLDER}/staging`),
    );
    const etc = {
      base: mounted.root.locate(PRISTINE_ETC),
      local: await bindScoped(host, files.locate("/etc"), `${WORK_FOLDER}/etc`),
    };
    await writeAfresh(payload, root, run.meter.advance);
    await layerPackages(host, { root, system: files, config, etc }, changes);
  });

  const count = async (unit: string): Promise<number> => {
    const { stdout } = await host.run(["du", "--summarize", unit, folder], { seconds: LONG_TIMEOUT_SECONDS });
    return Number.parseInt(stdout, 10);
  };
  const view = viewOfRoot(new RootFiles(`${folder}/root`));
  return { bytes: await count("--block-size=1"), image: { view, inodes: await count("--inodes") } };
}

/** Plans to move what `stage` made into the future root. */
export async function planStaged(host: Host, system: RootFiles, target: WriteTarget): Promise<RootWrite> {
  const image = await openFolderImage(host, system.locate(`${STAGING}/root`));
  return planDifference(host, image, target, () => dropStaged(host, system));
}

export async function dropStaged(host: Host, system: RootFiles): Promise<void> {
  const folder = system.locateEntry(STAGING);
  if (!entryExists(folder)) {
    return;
  }
  await removeTree(host, folder);
  await trimFilesystem(host, system.locate("/var"));
}

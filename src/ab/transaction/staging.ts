import { chmodSync, mkdirSync } from "node:fs";
import { MiB } from "../../core/sizes.ts";
import { freeBytesInPool, thinPoolUnder } from "../../system/block/thin-pool.ts";
import type { Host } from "../../system/exec/host.ts";
import { LONG_TIMEOUT } from "../../system/exec/run.ts";
import { RootFiles } from "../../system/files/root-files.ts";
import { copyTree, entryExists, removeTree, trimFilesystem } from "../../system/files/trees.ts";
import { bindScoped, mountScoped } from "../../system/mount/temporary-mounts.ts";
import { layerPackages } from "../packages/layering.ts";
import type { PackageLists } from "../packages/lists.ts";
import { PRISTINE_ETC, STAGING } from "../state/paths.ts";
import type { Session } from "../system/session.ts";
import { type MountedVolumes, WORK_FOLDER } from "../system/system.ts";
import type { Payload } from "../upgrade/payload.ts";
import { freeBytes } from "./space.ts";

// Packages are the likeliest part of a change to fail. Layered in /var first, they fail while the
// other root is still whole.

/** For the packages, whose size is not known beforehand. */
const PACKAGE_MARGIN = 512 * MiB;

export async function canStage(
  { host, system }: Session,
  parts: MountedVolumes,
  payload: Payload,
): Promise<boolean> {
  // Without it, the future root is needed to find what is local in /etc.
  if (!parts.root.exists(PRISTINE_ETC)) {
    return false;
  }
  const pool = thinPoolUnder(parts.var.device);
  const has = Math.min(
    freeBytes(system.files.locate("/var")),
    pool ? await freeBytesInPool(host, pool) : Number.POSITIVE_INFINITY,
  );
  return has > payload.missingBytes + 2 * payload.likelyBytes + PACKAGE_MARGIN;
}

/** Unpacks the image into /var and layers the packages there. Gives what the result takes of a root. */
export async function stage(
  { host, system, run }: Session,
  parts: MountedVolumes,
  payload: Payload,
  changes: PackageLists,
): Promise<number> {
  const { files, config } = system;
  const folder = files.locateEntry(STAGING);
  host.cleanup.defer(`remove ${STAGING}`, () => dropStaged(host, files));
  mkdirSync(folder, { mode: 0o700 });
  mkdirSync(`${folder}/root`);
  chmodSync(`${folder}/root`, 0o755);
  await host.withCleanupScope(async () => {
    // /var may be mounted so that nothing in it runs.
    const root = new RootFiles(
      await mountScoped(host, ["-o", "bind,exec,dev,suid", `${folder}/root`], `${WORK_FOLDER}/staging`),
    );
    const etc = {
      base: parts.root.locate(PRISTINE_ETC),
      local: await bindScoped(host, files.locate("/etc"), `${WORK_FOLDER}/etc`),
    };
    await payload.write(root, run.meter.advance);
    await layerPackages(host, { root, system: files, config, etc }, changes);
  });
  const { stdout } = await host.run(["du", "--summarize", "--block-size=1", folder], {
    seconds: LONG_TIMEOUT,
  });
  return Number.parseInt(stdout, 10);
}

export async function moveStaged(host: Host, system: RootFiles, root: RootFiles): Promise<void> {
  await copyTree(host, system.locate(`${STAGING}/root`), root.root);
  await dropStaged(host, system);
}

export async function dropStaged(host: Host, system: RootFiles): Promise<void> {
  const folder = system.locateEntry(STAGING);
  if (!entryExists(folder)) {
    return;
  }
  await removeTree(host, folder);
  await trimFilesystem(host, system.locate("/var"));
}

// Lets the package manager in a new root see the administrator's repositories, for as long as it runs.

import { lstatSync, renameSync } from "node:fs";
import { MANAGERS } from "../../distro/packages/registry.ts";
import type { Host } from "../../system/exec/host.ts";
import { RootFiles } from "../../system/files/root-files.ts";
import { copyTree, entryExists, removeTree } from "../../system/files/trees.ts";
import type { EtcPair } from "../etc/conflicts.ts";
import { mergeEtc } from "../etc/merge.ts";

/**
 * Merges the local repository settings into the new root until the cleanup scope ends. They are then taken out
 * again, so that they do not count as the image's. What the packages changed in them stays.
 */
export async function applyLocalSettings(host: Host, root: RootFiles, etc: EtcPair): Promise<void> {
  // The configured commands may run any manager that the image has.
  for (const name of MANAGERS.flatMap(({ settings }) => settings)) {
    if (!entryExists(`${etc.local}/${name}`) || !root.exists(`/etc/${name}`)) {
      continue;
    }
    if (lstatSync(root.locate(`/etc/${name}`)).isDirectory()) {
      await applyFolder(host, root, etc, name);
    } else {
      applyFile(host, root, etc, name);
    }
  }
}

async function applyFolder(host: Host, root: RootFiles, etc: EtcPair, name: string): Promise<void> {
  const target = root.locate(`/etc/${name}`);
  const scratchName = name.replaceAll("/", "-");
  const imageVersion = root.locateEntry(`/.${scratchName}-own`);
  const mergedVersion = root.locateEntry(`/.${scratchName}-lent`);
  for (const folder of [imageVersion, mergedVersion]) {
    await removeTree(host, folder);
  }

  await copyTree(host, target, imageVersion);
  await mergeEtc(host, { base: `${etc.base}/${name}`, local: `${etc.local}/${name}`, target });
  await copyTree(host, target, mergedVersion);

  host.cleanup.defer(`take the local /etc/${name} back`, async () => {
    await mergeEtc(host, { base: mergedVersion, local: target, target: imageVersion });
    for (const folder of [target, mergedVersion]) {
      await removeTree(host, folder);
    }
    renameSync(imageVersion, target);
  });
}

/** As in the merge of /etc, a file that the administrator edited wins over the image's. */
function applyFile(host: Host, root: RootFiles, etc: EtcPair, name: string): void {
  const path = `/etc/${name}`;
  const local = new RootFiles(etc.local).read(`/${name}`);
  if (local === undefined || local === new RootFiles(etc.base).read(`/${name}`)) {
    return;
  }

  const imageVersion = root.read(path) ?? "";
  root.write(path, local);
  host.cleanup.defer(`take the local ${path} back`, () => {
    if (root.read(path) === local) {
      root.write(path, imageVersion);
    }
  });
}

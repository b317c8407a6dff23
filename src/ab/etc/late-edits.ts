import { chmodSync, mkdirSync, renameSync } from "node:fs";
import type { Host } from "../../system/exec/host.ts";
import { RootFiles } from "../../system/files/root-files.ts";
import { copyTree, removeTree, syncFilesystem } from "../../system/files/trees.ts";
import { mountHolding } from "../../system/mount/mounts.ts";
import { bindScoped, mountScoped, overlayArguments } from "../../system/mount/temporary-mounts.ts";
import { PRISTINE_ETC, pendingEtc, upperEtc } from "../state/paths.ts";
import { WORK_FOLDER } from "../system/system.ts";
import { rootLineIn, setRootLine } from "./fstab.ts";
import { mergeEtc } from "./merge.ts";
import { type Alignment, changeOwners, planAlignment, recordIds } from "./owners.ts";

// The old root stays in use between an upgrade and the reboot. What changes in its /etc meanwhile is
// found against a snapshot, and all that this takes is kept in /var, so the old root need not be mounted.

/** Copies the present /etc for the future root, and gives the copy. */
export async function snapshotEtc(
  host: Host,
  system: RootFiles,
  root: RootFiles,
  labels: { present: string; future: string },
): Promise<string> {
  const folder = system.locateEntry(pendingEtc(labels.future));
  await removeTree(host, folder);
  mkdirSync(folder, { recursive: true });
  chmodSync(folder, 0o700);
  await host.withCleanupScope(async () =>
    copyTree(host, await bindScoped(host, system.locate("/etc"), `${WORK_FOLDER}/etc`), `${folder}/snapshot`),
  );
  await copyTree(host, root.locate("/etc"), `${folder}/lower`);
  new RootFiles(folder).write("/from", labels.present);
  return `${folder}/snapshot`;
}

/** Merges those changes into the present /etc, if that is still to do. */
export async function mergeLateEdits(host: Host, system: RootFiles, label: string): Promise<void> {
  if (!system.exists(pendingEtc(label))) {
    return;
  }
  const folder = system.locate(pendingEtc(label));
  const from = system.read(`${pendingEtc(label)}/from`);
  if (from !== undefined && system.exists(upperEtc(from))) {
    await host.withCleanupScope(async () => {
      const local = await mountScoped(
        host,
        overlayArguments([system.locate(upperEtc(from)), `${folder}/lower`]),
        `${WORK_FOLDER}/etc`,
      );
      const target = system.locate("/etc");
      const alignment = planAlignment(system, local, target, `${folder}/snapshot`);
      if (alignment.isNeeded) {
        await realign(host, system, alignment);
      }
      const rootLine = rootLineIn(system);
      for (const path of await mergeEtc(host, { base: `${folder}/snapshot`, local, target })) {
        host.warn(`${path} was edited after the upgrade, and that version stays`);
      }
      if (rootLine && rootLine !== rootLineIn(system)) {
        setRootLine(system, rootLine);
      }
      recordIds(system, target);
    });
    await syncFilesystem(host, folder);
  }
  // Half a snapshot would read as changes.
  await removeTree(host, `${folder}-done`);
  renameSync(folder, `${folder}-done`);
  await removeTree(host, `${folder}-done`);
}

/** An account that was added meanwhile took a number that the new image also uses. */
async function realign(host: Host, system: RootFiles, alignment: Alignment): Promise<void> {
  const root = new RootFiles(await bindScoped(host, system.root, `${WORK_FOLDER}/realigned`));
  if (mountHolding(root.root)?.readOnly) {
    host.cleanup.defer("make the root read-only again", async () => {
      await host.run(["mount", "-o", "remount,ro", root.root], { accept: "all" });
    });
    await host.run(["mount", "-o", "remount,rw", root.root]);
  }
  await changeOwners(host, root.root, alignment, { skipped: "/etc", twin: system.root });
  await changeOwners(host, system.locate("/etc"), alignment);
  for (const etc of [root.locate(PRISTINE_ETC), system.locate("/etc")]) {
    alignment.rewrite(etc);
  }
  await syncFilesystem(host, root.root);
}

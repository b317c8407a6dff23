// What a rollback makes sure of before it switches: that the root is whole, and what it brings back.

import type { Slot } from "../../bootloaders/bootloader.ts";
import { bootloaderOf } from "../../bootloaders/registry.ts";
import { InstallerError, messageOf } from "../../core/errors.ts";
import { INIT_PATH, isProgram } from "../../distro/init.ts";
import { kernelVersions } from "../../distro/kernels.ts";
import { Stamps } from "../../sources/index/stamps.ts";
import { viewOfRoot } from "../../sources/index/system-files.ts";
import type { Host } from "../../system/exec/host.ts";
import type { RootFiles } from "../../system/files/root-files.ts";
import { compareWithIndex } from "../root/root-index.ts";
import { INIT } from "../state/paths.ts";
import { type RootRecord, readAbImage } from "../state/state.ts";
import { type AbSystem, labelOf, type MountedVolumes, rootName } from "../system/system.ts";
import { openRoot } from "../system/verification.ts";
import { stampsOf } from "../upgrade/stored-images.ts";
import { warnOfOldSettings } from "./old-settings.ts";

interface RollbackTarget {
  readonly slot: Slot;
  readonly record: RootRecord;
  /** Lets a root pass that differs from its index. */
  readonly force: boolean;
}

export function checkRollbackTarget(
  host: Host,
  system: AbSystem,
  mounted: MountedVolumes,
  { slot, record, force }: RollbackTarget,
): Promise<void> {
  const label = labelOf(system, slot);
  const notWhole = (why: string, hint = "an upgrade builds it anew"): InstallerError =>
    new InstallerError("content", `${rootName(system, slot)} is not whole, so the default stays: ${why}`, {
      hint,
    });

  return host.withCleanupScope(async () => {
    const files = await openRoot(host, system, mounted, slot).catch((error: unknown) => {
      host.signal.throwIfAborted();
      throw notWhole(messageOf(error));
    });
    const lack = findLack(files, record, mounted, label);
    if (lack) {
      throw notWhole(lack);
    }

    const stamps = new Stamps(stampsOf(system, slot));
    const differences = force
      ? undefined
      : await compareWithIndex(host, { files, label, kernels: mounted.init, boot: mounted.boot, stamps });
    const [first, ...others] = [...(differences?.missing ?? []), ...(differences?.changed ?? [])];
    if (first !== undefined) {
      const subject = others.length === 0 ? `${first} is` : `${first} and ${others.length} more are`;
      throw notWhole(
        `${subject} changed or missing`,
        "status --verify lists them, and rollback --force goes back all the same",
      );
    }
    if (slot !== system.present) {
      warnOfOldSettings(host, system.files, files, label);
    }
  });
}

/** What the root certainly cannot boot without. */
function findLack(
  files: RootFiles,
  record: RootRecord,
  { init, boot }: MountedVolumes,
  label: string,
): string | undefined {
  if (readAbImage(files).digest !== record.digest) {
    return "it does not hold the image that the menu says";
  }
  const inits = record.isOurs ? [INIT, INIT_PATH] : [];
  const lost = inits.find((path) => !isProgram(viewOfRoot(files), path));
  if (lost) {
    return `it has no ${lost}`;
  }
  const names = init.list(`/${label}`);
  const { entryFile, folderOnBoot } = bootloaderOf(boot);
  if (!(folderOnBoot ? boot.list(folderOnBoot(label)) : names).includes(entryFile)) {
    return "it has no menu entry";
  }
  return record.isOurs && kernelVersions(names).length === 0 ? "it has no kernel" : undefined;
}
